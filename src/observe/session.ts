import { dataOf, ID_FIELDS, isObject, SESSION, type WithSession } from '../host/sessions.js'
import { labelled, View } from '../host/view.js'
import { type Watch, watch, type Watcher } from '../host/watch.js'
import { SESSION_ID } from './inputs.js'
import type { Reads } from './reads.js'

// A shorter text is likely to be in a page by chance.
const SHORTEST_SECRET = 10
const NO_SECRETS: readonly string[] = []

function contentOf(session: Record<string, unknown>): string {
  return JSON.stringify([session.id, session.sessionId, dataOf(session)], (_, value: unknown) =>
    typeof value === 'bigint' ? String(value) : value,
  )
}

/** cookie-session has getters that tell whether it holds anything. */
const isData = (session: object, name: string | symbol) =>
  name === 'isPopulated' ||
  name === 'length' ||
  (name !== 'cookie' && Object.prototype.propertyIsEnumerable.call(session, name))

/**
 * Notices a run that writes to `req.session`. Such a run did something, such as a logout, that a hit
 * would not do again. No header shows it, because a session that exists needs no new cookie. A write
 * counts even if it changes nothing, since it would change the next caller's session.
 */
export class SessionWatch implements Watcher {
  #hasSession = false
  #before: string | undefined
  #written = false
  #countsReads = false
  #isOwnLook = false
  /** Is told of each field that the run asks for, whether or not the session has it. */
  onInput: ((input: string) => void) | undefined
  #watch: Watch | undefined
  #view: View | undefined

  /** Without `mayHaveSession`, no caller who could be given the response has a session. */
  constructor(
    private readonly request: WithSession,
    private readonly reads: Reads,
    mayHaveSession: boolean,
  ) {
    this.#before = this.#content()
    if (!mayHaveSession) return
    this.#hasSession = isObject(request.session)
    this.#watch = watch(request, SESSION, this)
  }

  read(session: unknown): unknown {
    if (!isObject(session) || !this.#watch) return session
    if (this.#view?.target !== session) this.#view = new SessionView(session, this)
    return this.#view.proxy
  }

  write(given: unknown): unknown {
    return this.#view && given === this.#view.proxy ? this.#view.target : given
  }

  written(session: unknown): void {
    if (!this.#hasSession && isObject(session)) this.#before = this.#content()
    else if (this.#watch) this.#written = true
    this.#hasSession = isObject(session)
  }

  get changed(): boolean {
    return this.#written || (this.#before !== undefined && this.#before !== this.#content())
  }

  /** Does nothing until there is a session, because the library that loads it reads every field. */
  countReads(): void {
    this.#countsReads ||= this.#before !== undefined
  }

  /** Gives the request its own session back, for the layers that save it. */
  stop(): void {
    this.#watch?.stop()
    this.#watch = undefined
  }

  /** The texts in the session that must not reach another caller, such as a CSRF token. */
  secrets(): readonly string[] {
    const content = this.#content()
    if (content === undefined) return NO_SECRETS
    const secrets: string[] = []
    JSON.parse(content, (_, value: unknown) => {
      // A path, such as where to return after signing in, is also a link on many pages.
      if (typeof value === 'string' && value.length >= SHORTEST_SECRET && !value.startsWith('/'))
        secrets.push(value)
      return value
    })
    return secrets
  }

  noteRead(name: string): void {
    if (this.#countsReads && !this.#isOwnLook) this.reads.note('session', name)
  }

  noteInput(name: string): void {
    if (this.#isOwnLook || !this.onInput) return
    if (ID_FIELDS.includes(name)) this.onInput(SESSION_ID)
    this.onInput(`session:${name}`)
  }

  /** Session libraries keep the cookie and their own bookkeeping on the session too. */
  noteWrite(name: string | symbol): void {
    if (this.#watch && typeof name === 'string' && name !== 'cookie') this.#written = true
  }

  #content(): string | undefined {
    this.#isOwnLook = true
    try {
      const { session } = this.request
      return isObject(session) ? contentOf(session) : undefined
    } catch {
      // No session library could save this object either.
      return undefined
    } finally {
      this.#isOwnLook = false
    }
  }
}

const LABEL = labelled('req.session, which herdless is watching (use { ...req.session })')

type Session = Record<string | symbol, unknown>

const isComputed = (session: Session, name: string) =>
  name in session && !Object.hasOwn(session, name) && !ID_FIELDS.includes(name)

class SessionView extends View {
  constructor(
    session: Session,
    private readonly watch: SessionWatch,
  ) {
    super(session, LABEL)
  }

  protected override read(name: string | symbol): unknown {
    const { target, proxy, watch } = this
    const value = target[name]
    if (value && isData(target, name)) watch.noteRead(String(name))
    if (typeof value !== 'function' && typeof name === 'string' && name !== 'cookie')
      // A getter such as cookie-session's `isPopulated` may look at any field.
      watch.noteInput(isComputed(target, name) ? '*' : name)
    if (typeof value !== 'function' || name === 'constructor') return value
    // The method gets the session itself, because it may have private fields.
    return function (this: unknown, ...args: unknown[]): unknown {
      if (name === 'set' || name === 'delete') watch.noteWrite(name)
      if (name === 'get' || name === 'data') watch.noteRead(name)
      if (name !== 'set') watch.noteInput(name === 'get' ? String(args[0]) : '*')
      return value.apply(this === proxy ? target : this, args) as unknown
    }
  }

  override has(label: Session, name: string | symbol): boolean {
    if (typeof name === 'string') this.watch.noteInput(name)
    return super.has(label, name)
  }

  override getOwnPropertyDescriptor(label: Session, name: string | symbol) {
    if (typeof name === 'string' && !ID_FIELDS.includes(name)) this.watch.noteInput(name)
    return super.getOwnPropertyDescriptor(label, name)
  }

  override ownKeys(): (string | symbol)[] {
    this.watch.noteInput('*')
    return super.ownKeys()
  }

  override set(label: Session, name: string | symbol, value: unknown, receiver: unknown): boolean {
    this.watch.noteWrite(name)
    return super.set(label, name, value, receiver)
  }

  override deleteProperty(label: Session, name: string | symbol): boolean {
    this.watch.noteWrite(name)
    return super.deleteProperty(label, name)
  }
}

// A longer text is found by its start, which keeps the pattern small.
const LONGEST_SOUGHT = 48
const OTHER_CHARACTER = /[^A-Za-z\d]/gu

/** How HTML, a URL or form, and JSON may write a character, as a pattern that cannot backtrack far. */
function spellingsOf(character: string): string {
  const code = character.codePointAt(0) ?? 0
  const hex = (value: number, digits: number) =>
    value
      .toString(16)
      .padStart(digits, '0')
      .replace(/[a-f]/g, (digit) => `[${digit}${digit.toUpperCase()}]`)
  const units = character.split('').map((unit) => `\\\\u${hex(unit.charCodeAt(0), 4)}`)
  const bytes = [...Buffer.from(character)].map((byte) => `%${hex(byte, 2)}`)
  const entities = ['&[A-Za-z]{2,8};', `&#0*${code};`, `&#[xX]0*${hex(code, 1)};`]
  const plain = code === 0x20 ? ['\\+'] : code < 0x80 ? ['\\\\[^u]'] : []
  return [...entities, units.join(''), bytes.join(''), ...plain].join('|')
}

/** True if `body` has the text, as it is or with any but its letters and digits escaped. */
export function showsText(body: Buffer, text: string): boolean {
  if (body.includes(text)) return true
  const start = [...text.slice(0, 2 * LONGEST_SOUGHT)].slice(0, LONGEST_SOUGHT).join('')
  const words = start.split(OTHER_CHARACTER)
  if (words.length === 1 || !words.every((word) => body.includes(word))) return false
  const pattern = start.replace(OTHER_CHARACTER, (character) => {
    const code = (character.codePointAt(0) ?? 0).toString(16)
    return `(?:\\u{${code}}|${spellingsOf(character)})`
  })
  return new RegExp(pattern, 'u').test(body.toString())
}
