import type { Engine } from '../../engine/engine.js'
import { quickHash } from '../../entry/digest.js'
import type { MissCause } from '../../entry/reasons.js'
import { tableOf } from '../../entry/sql-tags.js'
import type { Disposition } from '../../http/cache-status.js'
import { credentialValues, personOf, tokensIn } from '../../observe/caller.js'
import { unwatchedHeaders } from '../../observe/headers.js'
import type { Rule } from '../../rules/rule.js'
import type { Exchange } from '../../wire/exchange.js'
import type { ResponseEntry } from '../stored/response-entry.js'
import { ANYONE, type Repeat, Repeats } from './repeats.js'

/** A request that ran its handler. */
export interface Ran {
  readonly route: string | undefined
  readonly rule: Rule
  readonly exchange: Exchange
  readonly disposition: Extract<Disposition, { result: 'miss' | 'bypass' }>
  readonly entry: ResponseEntry | undefined
  /** A digest of the body, or empty for a response that no cache should keep. */
  readonly answer: string
  /** The digest of a safe request's body. */
  readonly body: string | undefined
  /** False if its entry is for all callers, so that who it was does not matter. */
  readonly hasCaller: boolean
}

const LONGEST_NAME = 64

function callerOf(rule: Rule, { request, incoming }: Exchange): number {
  try {
    const person = JSON.stringify(personOf(rule, request, unwatchedHeaders(incoming)))
    return person === '[]' ? ANYONE : quickHash(person)
  } catch {
    // The user is behind a getter, and it threw.
    return ANYONE
  }
}

/** The cookies that make a visitor count as a caller, if none of them looks like a token. */
function settingsIn(rule: Rule, { incoming }: Exchange): string[] {
  const credentials = credentialValues(rule, unwatchedHeaders(incoming))
  if (tokensIn(credentials).length > 0) return []
  return credentials.map(([name]) => name.slice('cookie:'.length))
}

function culpritOf({ by, tag, statement = '' }: MissCause): string {
  const table = tag === undefined ? undefined : tableOf(tag)
  // A cascade or a trigger changes another table than its statement names.
  const start = /^(?:INSERT INTO|UPDATE|DELETE FROM) [^\s;]+/.exec(statement)?.[0] ?? ''
  if (table !== undefined) return `table ${table} ${start}`
  if (tag?.startsWith('tcredential:')) return 'credentials'
  return by?.includes(' ') ? `write ${by}` : `invalidated ${by ?? ''}`
}

/** Names what kept a repeated answer from being a hit. `src/operations/losses.ts` words it. */
function lossOf({ disposition, entry }: Ran, repeat: Repeat): string {
  if (disposition.reason) return `refused ${disposition.reason}`
  const { cause } = disposition as { cause?: MissCause }
  const isGone = cause && cause.kind !== 'cold' && cause.kind !== 'variant'
  // An entry's end explains only the loss of an answer that the same caller had.
  if (isGone && repeat !== 'other')
    return cause.kind === 'invalidated' ? culpritOf(cause) : cause.kind
  const inputs = entry?.meta.inputs
  if (inputs) return `input ${inputs.join(' ')}`
  return repeat === 'other' ? 'caller' : (cause?.kind ?? 'cold')
}

/** Counts the runs whose answer an ideal cache would have had, by what stood in the way. */
export class Losses {
  #repeats: Repeats | undefined

  constructor(private readonly engine: Engine) {}

  note(ran: Ran): void {
    const { route, rule, exchange, answer, disposition } = ran
    const { notes } = this.engine.reporter
    const now = this.engine.now()
    const repeats = (this.#repeats ??= new Repeats())
    const { host = '' } = unwatchedHeaders(exchange.incoming)
    const url = quickHash(exchange.originalUrl + (ran.body ?? ''), quickHash(host))
    const caller = ran.hasCaller ? callerOf(rule, exchange) : ANYONE
    const { position } = this.engine.invalidations
    const repeat = answer
      ? repeats.note(url, caller, answer, exchange.head.status < 400, position)
      : 'new'
    if (answer && repeats.differsByCaller) notes.clue(route, 'callers-differ', '', now)
    if (repeat === 'new') {
      const kind = disposition.result === 'miss' ? disposition.cause?.kind : undefined
      return notes.clue(route, 'needed', kind ?? '', now)
    }
    const loss = lossOf(ran, repeat)
    const name = loss.length > LONGEST_NAME ? `${loss.slice(0, LONGEST_NAME - 1)}…` : loss
    notes.clue(route, 'lost', name, now)
    if (repeat === 'other' && caller !== ANYONE && rule.audience && !rule.shared)
      for (const name of settingsIn(rule, exchange)) notes.clue(route, 'setting', name, now)
    const { previousCaller } = repeats
    if (!repeats.differsByCaller && previousCaller !== caller)
      notes.alike(route, [caller, previousCaller])
  }
}
