import { randomUUID } from 'node:crypto'
import type { IncomingHttpHeaders } from 'node:http'
import { digest } from '../entry/digest.js'
import { FRAMEWORK_FIELDS, isLogger, wrappedSenders } from '../host/fields.js'
import { dataOf, isObject, sessionIdOf } from '../host/sessions.js'
import { behindView } from '../host/view.js'
import { cookiesIn } from '../http/cookies.js'
import type { Rule } from '../rules/rule.js'
import { appCookies, type Credential, credentialValues } from './caller.js'
import { DataText } from './data.js'
import type { Caller } from './identity.js'

// An input is something besides a header that can split an entry. These names are stored format:
// `req:user`, `locals:theme`, `session:cart` and `cookie:lang` for one value, a `*` in place of the
// name for all of them, and the four below.

export const ADDRESS = 'req:ip'
export const SESSION_ID = 'session:#id'
export const WRAPPERS = 'res:wrappers'
export const CREDENTIALS = 'credentials:*'

/** A header's name has no colon, unless it is one of HTTP/2's, which begin with it. */
export const isInput = (name: string) => name.indexOf(':') > 0

export const JARS = ['cookies', 'signedCookies'] as const

type Fields = Record<string, unknown>

/** One input's value in one request. */
export interface InputValue {
  readonly digest: string
  /** What the digest was made of. */
  readonly text: string
  readonly isOpaque: boolean
  readonly isCut: boolean
}

const ABSENT: InputValue = { digest: '', text: '', isOpaque: false, isCut: false }

/** The inputs of one request, as they were at its look-up. */
export class RequestInputs {
  #values: Map<string, InputValue> | undefined
  #fields: readonly string[] | undefined
  #wrappers: readonly string[] | undefined
  #credentials: readonly Credential[] | undefined
  /** What the holders had when the run began, since the run may change them. */
  #kept: Record<string, Fields | undefined> | undefined

  constructor(
    private readonly rule: Rule,
    private readonly caller: Caller,
    private headers: IncomingHttpHeaders,
  ) {}

  get credentials(): readonly Credential[] {
    return (this.#credentials ??= credentialValues(this.rule, this.headers))
  }

  /** The methods such as `res.json` that earlier layers have replaced. */
  get wrappers(): readonly string[] {
    return (this.#wrappers ??= wrappedSenders(this.caller.response))
  }

  /** The names of the fields that earlier layers have put on the request. */
  get fields(): readonly string[] {
    if (this.#fields) return this.#fields
    const { incoming, request } = this.caller
    const names = addedTo(request as Fields)
    if (request !== incoming) names.push(...addedTo(incoming as unknown as Fields))
    // The reads of a session's fields can be seen only if there is a session. Likewise for locals.
    if (isObject((request as Fields).session)) names.push('#session')
    if (isObject((this.caller.response as Fields).locals)) names.push('#locals')
    // A hit skips a wrapper round `res.json`, so an entry that was made without one will not do.
    for (const name of this.wrappers) names.push(`#${name}`)
    return (this.#fields = names)
  }

  /** What a caller has that an anonymous run could not have been seen to read. */
  get shape(): string[] {
    const sessionFields = Object.keys(this.#holder('session') ?? {})
    return [
      ...this.fields,
      ...this.credentials.map(([name]) => `credential ${name}`),
      ...sessionFields.map((name) => `session ${name}`),
    ]
  }

  /** Call this before the run, with a copy of the headers. */
  keep(headers: IncomingHttpHeaders): void {
    this.headers = headers
    const { incoming, request } = this.caller
    const req: Fields = {}
    for (const name of this.fields) req[name] = fieldOf(request, name) ?? fieldOf(incoming, name)
    const kept: Record<string, Fields | undefined> = { req }
    for (const holder of ['locals', 'session', ...JARS]) {
      const fields = this.#holder(holder)
      kept[holder] = fields && { ...fields }
    }
    this.#kept = kept
  }

  /** The first call for a name settles its value. So make it before the run can change that. */
  valueOf(name: string): InputValue {
    let value = this.#values?.get(name)
    if (!value) (this.#values ??= new Map()).set(name, (value = this.#compute(name)))
    return value
  }

  #compute(name: string): InputValue {
    let data: DataText
    try {
      const value = this.#read(name)
      if (value === undefined) return ABSENT
      data = new DataText(value)
    } catch {
      return { digest: randomUUID(), text: '', isOpaque: false, isCut: true }
    }
    const { text, isOpaque, isCut } = data
    return { digest: isCut ? randomUUID() : digest(text), text, isOpaque, isCut }
  }

  #read(input: string): unknown {
    const { rule, headers } = this
    const { incoming, request } = this.caller
    if (input === ADDRESS) return (request as { ip?: unknown }).ip
    if (input === SESSION_ID) return sessionIdOf(request)
    if (input === WRAPPERS) return this.wrappers
    if (input === CREDENTIALS) return this.credentials
    const colon = input.indexOf(':')
    const [holder, name] = [input.slice(0, colon), input.slice(colon + 1)]
    if (holder === 'req')
      return this.#kept
        ? this.#kept.req?.[name]
        : (fieldOf(request, name) ?? fieldOf(incoming, name))
    if (holder !== 'cookie') {
      const fields = this.#holder(holder)
      return name === '*' ? fields && { ...fields } : fields?.[name]
    }
    if (name === '*')
      return appCookies(rule, headers.cookie).filter(({ name }) => this.counts(name))
    // The parser may come after the look-up, and an earlier layer may have changed its result.
    const sent = cookiesIn(headers.cookie).filter((cookie) => cookie.name === name)
    return [sent, ...JARS.map((jar) => this.#holder(jar)?.[name])]
  }

  /** Without `auto`, a cookie that is a credential has rules of its own. */
  counts(cookie: string): boolean {
    return this.rule.audience === 'auto' || this.rule.isIgnoredCookie?.(cookie) === true
  }

  #holder(name: string): Fields | undefined {
    if (this.#kept) return this.#kept[name]
    const { request, response } = this.caller
    const found = (name === 'locals' ? (response as Fields) : (request as Fields))[name]
    if (!isObject(found)) return undefined
    const holder = behindView(found)
    if (name !== 'session') return holder
    const data = dataOf(holder) as Fields
    delete data.cookie
    return data
  }
}

function fieldOf(holder: unknown, name: string): unknown {
  return Object.hasOwn(holder as object, name) ? (holder as Fields)[name] : undefined
}

function addedTo(holder: Fields): string[] {
  const names: string[] = []
  for (const name of Object.getOwnPropertyNames(holder)) {
    // Beside a logger, `id` is the request's. Otherwise some apps keep their user's there.
    if (!FRAMEWORK_FIELDS.has(name) && !(name === 'id' && isLogger(holder.log))) names.push(name)
  }
  return names
}
