import { isObject } from '../host/sessions.js'
import { labelled, View } from '../host/view.js'
import { Property, propertyNamed, type Watch, watch, type Watcher } from '../host/watch.js'
import type { Caller } from './identity.js'
import { ADDRESS, JARS } from './inputs.js'

const IP = [new Property('ip'), new Property('ips')]
const LOCALS = new Property('locals')
const JAR_PROPERTIES = JARS.map((name) => new Property(name))

const LABEL = labelled('an object that herdless is watching (use a copy: { ...object })')

type Fields = Record<string | symbol, unknown>

/** Reports the inputs that a run reads, by the names that `RequestInputs` knows. */
export class FieldWatch {
  /** True if some field could not be watched. */
  isBlind = false
  readonly #watches: Watch[] = []

  constructor(
    private readonly caller: Caller,
    private readonly note: (input: string) => void,
  ) {}

  watchCookies(): void {
    for (const jar of JAR_PROPERTIES) this.#watchHolder(this.caller.request, jar, 'cookie')
  }

  /** `names` are the fields that earlier layers added. They are handed out as they are. */
  watchFields(names: readonly string[]): void {
    const { incoming, request, response } = this.caller
    for (const holder of request === incoming ? [incoming] : [request as object, incoming])
      for (const name of names)
        if (Object.hasOwn(holder, name))
          this.#watchValue(holder, propertyNamed(name), `req:${name}`)
    for (const property of IP)
      if (property.name in (request as object))
        this.#watchValue(request as object, property, ADDRESS)
    if (isObject((response as Fields).locals)) this.#watchHolder(response, LOCALS, 'locals')
  }

  stop(): void {
    for (const one of this.#watches.splice(0)) one.stop()
  }

  #watchValue(holder: object, property: Property, input: string): void {
    const made = watch(holder, property, new ValueWatcher(input, this.note))
    // A fixed field cannot be watched, and so counts as read.
    if (made) this.#watches.push(made)
    else this.note(input)
  }

  #watchHolder(owner: unknown, property: Property, prefix: string): void {
    this.#add(watch(owner as object, property, new HolderWatcher(prefix, this.note)))
  }

  #add(made: Watch | undefined): void {
    if (made) this.#watches.push(made)
    else this.isBlind = true
  }
}

class ValueWatcher implements Watcher {
  #isReplaced = false

  constructor(
    private readonly input: string,
    private readonly note: (input: string) => void,
  ) {}

  read(value: unknown): unknown {
    if (!this.#isReplaced) this.note(this.input)
    return value
  }

  written(): void {
    this.#isReplaced = true
  }
}

/** A proxy shows the reads of absent names too. It also covers a holder that is assigned later. */
class HolderWatcher implements Watcher {
  #view: HolderView | undefined

  constructor(
    private readonly prefix: string,
    private readonly note: (input: string) => void,
  ) {}

  read(holder: unknown): unknown {
    if (!isObject(holder)) return holder
    if (this.#view?.target !== holder) this.#view = new HolderView(holder, this.prefix, this.note)
    return this.#view.proxy
  }

  write(given: unknown): unknown {
    return this.#view && given === this.#view.proxy ? this.#view.target : given
  }
}

class HolderView extends View {
  #written: Set<string | symbol> | undefined
  #isListed = false

  constructor(
    holder: Fields,
    private readonly prefix: string,
    private readonly note: (input: string) => void,
  ) {
    super(holder, LABEL)
  }

  protected override read(name: string | symbol): unknown {
    this.#note(name)
    return this.target[name]
  }

  override has(label: Fields, name: string | symbol): boolean {
    this.#note(name)
    return super.has(label, name)
  }

  override getOwnPropertyDescriptor(label: Fields, name: string | symbol) {
    this.#note(name)
    return super.getOwnPropertyDescriptor(label, name)
  }

  override set(label: Fields, name: string | symbol, value: unknown, receiver: unknown): boolean {
    if (receiver === this.proxy) (this.#written ??= new Set()).add(name)
    return super.set(label, name, value, receiver)
  }

  override ownKeys(): (string | symbol)[] {
    this.#isListed = true
    this.note(`${this.prefix}:*`)
    return super.ownKeys()
  }

  #note(name: string | symbol): void {
    if (typeof name === 'string' && !this.#isListed && !this.#written?.has(name))
      this.note(`${this.prefix}:${name}`)
  }
}
