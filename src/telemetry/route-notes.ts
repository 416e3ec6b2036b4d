import type { CheckMode, MismatchKind } from './events.js'

/**
 * What a clue is about. Its name is that of a cookie, a header or a query parameter, or a status.
 * It is never a value, since those can be secrets.
 */
export type ClueKind =
  | 'cookie'
  | 'credential-header'
  | 'status'
  /** A response header that left the response no lifetime. */
  | 'no-lifetime'
  /** A response header whose lifetime took the place of the rule's `ttl`. */
  | 'overrides-ttl'
  /** An input that made a new entry, whose body was the same as another's, or was not. */
  | 'query-same'
  | 'query-differs'
  | 'header-same'
  | 'header-differs'
  /** The entry had expired when the next request for it came. */
  | 'expired'
  /** A value is not the same after its serializer. */
  | 'changes-form'
  /** A real answer matched one that was made for another user. */
  | 'other-caller'
  /** A run gave the same answer as the last one for its URL. The name says why there was no hit. */
  | 'lost'
  /** A run gave a new answer. The name is the kind of its miss's cause, or empty for a bypass. */
  | 'needed'
  /** A caller got what it got before, though another caller had got something else in between. */
  | 'callers-differ'
  /** A short cookie alone made a visitor count as a caller, who then got what another had. */
  | 'setting'
  /** A stored run read the raw `Cookie` header, which `ignoreCookies` would hide changes of. */
  | 'raw-cookie'
  /** A run called this host, whose changes nothing follows. */
  | 'calls'

export interface Clue {
  readonly kind: ClueKind
  readonly name: string
  count: number
  /** The sum of the durations that were noted with it. */
  ms: number
  at: number
}

/** Mismatches of one kind, in the same parts of a route's answers. */
export interface Finding {
  readonly kind: MismatchKind
  readonly mode: CheckMode
  readonly differences: readonly string[]
  readonly certain: boolean
  /** The path or key of the latest. */
  readonly example: string
  readonly count: number
  readonly at: number
}

/** A route's rule, as JSON. */
export interface RuleNote {
  readonly isValue?: true
  /** The name that the rule has, or would have, in `routes`. */
  readonly pattern?: string | undefined
  /** The options as the route wrote them. A function is `null`. */
  readonly own?: Readonly<Record<string, unknown>>
  /** The options in force that advice may add to, also where the route inherits them. */
  readonly lists?: Readonly<Record<string, unknown>>
  /** The key of `own` in `routes`, if it is there. */
  readonly name?: string | undefined
  /** The id of the mount in whose `routes` the rule is, or could be. */
  readonly mount?: string | undefined
  readonly isAuto?: boolean
  readonly isInFront?: boolean | undefined
  readonly mode: 'live' | 'shadow'
  readonly verify: number
  readonly shared?: boolean
  readonly ttl?: number | undefined
}

export interface RouteNote {
  readonly route: string | undefined
  readonly rule: RuleNote | undefined
  readonly clues: readonly Clue[]
  readonly findings: readonly Finding[]
  /** Differences that are being held back, in case an invalidation is on its way. */
  readonly pending: number
  /** How many callers have got the same answer as another, up to `MAX_CALLERS`. */
  readonly alike?: number
  /** For stale answers, the write routes that had run since the entry was last right. */
  readonly suspects?: readonly (readonly string[])[]
}

/** A mount's options as JSON, with `null` for a function. */
export type MountNote = Readonly<Record<string, unknown>>

export const MAX_CALLERS = 100
const MAX_SUSPECTS = 16
const MAX_CLUES = 48
const MAX_FINDINGS = 12
const LONGEST_NAME = 64
const LONGEST_EXAMPLE = 200

/** V8 would otherwise keep the whole text that a name was cut from. */
const detached = (text: string) => Buffer.from(text).toString()

class Notes {
  rule: RuleNote | undefined
  /** Gives the part of a query that the rule puts in the key. */
  keptQuery: ((query: string) => string) | undefined
  pending = 0
  readonly clues = new Map<string, Clue>()
  readonly findings = new Map<string, Finding>()
  /** Hashes of callers. */
  readonly alike = new Set<number>()
  readonly suspects = new Map<string, readonly string[]>()
}

/** Clients can make up names without end, so the rarest item makes room. */
function makeRoom(items: Map<string, { readonly count: number }>, limit: number): void {
  if (items.size < limit) return
  const [rarest] = [...items].reduce((a, b) => (b[1].count < a[1].count ? b : a))
  items.delete(rarest)
}

/** The evidence that advice and reports are made from. The routes are labels, and so bounded. */
export class RouteNotes {
  readonly mounts: Record<string, MountNote> = {}
  readonly #routes = new Map<string | undefined, Notes>()

  of(route: string | undefined): Notes {
    let notes = this.#routes.get(route)
    if (!notes) this.#routes.set(route, (notes = new Notes()))
    return notes
  }

  clue(route: string | undefined, kind: ClueKind, name: string, at: number, ms = 0): void {
    if (name.length > LONGEST_NAME) return
    const { clues } = this.of(route)
    let clue = clues.get(`${kind} ${name}`)
    if (!clue) {
      makeRoom(clues, MAX_CLUES)
      clue = { kind, name: detached(name), count: 0, ms: 0, at }
      clues.set(`${kind} ${clue.name}`, clue)
    }
    clue.count++
    clue.ms += ms
    clue.at = at
  }

  alike(route: string | undefined, callers: readonly number[]): void {
    const { alike } = this.of(route)
    for (const caller of callers) if (alike.size < MAX_CALLERS) alike.add(caller)
  }

  /** Short lists say the most, so the longest one makes room. */
  suspect(route: string | undefined, writes: readonly string[]): void {
    const { suspects } = this.of(route)
    suspects.set(writes.join(), writes)
    if (suspects.size <= MAX_SUSPECTS) return
    suspects.delete([...suspects].reduce((a, b) => (b[1].length > a[1].length ? b : a))[0])
  }

  finding(route: string | undefined, finding: Omit<Finding, 'count'>): void {
    const { findings } = this.of(route)
    const id = `${finding.kind} ${finding.differences.join()}`
    const known = findings.get(id)
    if (!known) makeRoom(findings, MAX_FINDINGS)
    findings.set(id, {
      ...finding,
      example: detached(finding.example.slice(0, LONGEST_EXAMPLE)),
      certain: finding.certain || known?.certain === true,
      count: (known?.count ?? 0) + 1,
    })
  }

  /** Leaves out what was last seen before `since`. */
  read(since: number): RouteNote[] {
    const recent = <Item extends { at: number }>(items: Map<string, Item>) =>
      [...items.values()].filter(({ at }) => at >= since)
    return Array.from(
      this.#routes,
      ([route, { rule, clues, findings, pending, alike, suspects }]) => ({
        route,
        rule,
        clues: recent(clues),
        findings: recent(findings),
        pending,
        alike: alike.size,
        suspects: [...suspects.values()],
      }),
    )
  }

  keptQueries(query: string): [route: string | undefined, query: string][] {
    return [...this.#routes].flatMap(([route, { keptQuery }]) =>
      keptQuery ? [[route, keptQuery(query)]] : [],
    )
  }

  reset(): void {
    for (const { clues, findings, alike, suspects } of this.#routes.values())
      for (const held of [clues, findings, alike, suspects]) held.clear()
  }
}

/** A route that writes: its key for `routes`, and the id of the mount that could hold that key. */
export interface Writer {
  readonly mount: string | undefined
  readonly key: string
}

/** Writers are compared, sorted and sent to other processes as these names. */
export const nameOfWriter = ({ mount = '-', key }: Writer) => `${mount} ${key}`

export function writerNamed(name: string): Writer {
  const [, mount, key = ''] = /^(\S+) (.*)$/s.exec(name) ?? []
  return { mount: mount === '-' ? undefined : mount, key }
}
