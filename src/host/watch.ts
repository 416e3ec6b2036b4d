/** What a watch does when its property is used. */
export interface Watcher {
  /** Returns the value that the reader gets. */
  read?(value: unknown): unknown
  /** Returns the value to assign in place of the given one. */
  write?(value: unknown): unknown
  written?(value: unknown): void
}

type Watched = Record<symbol, Watch | undefined>

/**
 * A property that can be watched. Make one for each name, at module level if the name is fixed.
 *
 * V8 keeps accessors in the old generation, where a closure would keep its whole request alive until
 * a full collection. So all objects share one getter and one setter, which find the watch in a slot.
 */
export class Property {
  readonly slot: symbol
  readonly get: (this: object) => unknown
  readonly set: (this: object, value: unknown) => void
  /** For a second watch on the same object, which may call the first one's accessors. */
  next: Property | undefined

  /** Its slot then shows when the object is copied or logged, but it is much cheaper to fill. */
  readonly isOnEveryMiss: boolean

  constructor(
    readonly name: string,
    { isOnEveryMiss = false } = {},
  ) {
    this.isOnEveryMiss = isOnEveryMiss
    const slot = (this.slot = Symbol(`herdless.${name}`))
    this.get = function () {
      return (this as Watched)[slot]?.get(this)
    }
    this.set = function (value) {
      ;(this as Watched)[slot]?.set(this, value)
    }
  }
}

const named = new Map<string, Property>()
const MOST_NAMED = 512

/** For a name that is not fixed. Clients choose the names of cookies, so only so many are kept. */
export function propertyNamed(name: string): Property {
  let property = named.get(name)
  if (property) return property
  if (named.size >= MOST_NAMED) named.clear()
  property = new Property(name)
  if (name.length <= 64) named.set(name, property)
  return property
}

/**
 * Tells `watcher` of each read and assignment of one property of one object. The property behaves as
 * it did before, whether it was the object's own, inherited or absent. Returns undefined if the
 * object does not allow it.
 */
export function watch(object: object, property: Property, watcher: Watcher): Watch | undefined {
  const { name } = property
  const own = Object.hasOwn(object, name)
    ? Object.getOwnPropertyDescriptor(object, name)
    : undefined
  if (own ? !own.configurable : !Object.isExtensible(object)) return undefined
  while (property.slot in object) property = property.next ??= new Property(name, property)
  return new Watch(object, property, watcher, own)
}

export class Watch {
  constructor(
    private readonly object: object,
    readonly property: Property,
    private readonly watcher: Watcher,
    /** The object's own property, as it would be without the watch. */
    private own: PropertyDescriptor | undefined,
  ) {
    if (property.isOnEveryMiss) (object as Watched)[property.slot] = this
    else Object.defineProperty(object, property.slot, { value: this })
    const { name, get, set } = property
    const enumerable = own?.enumerable ?? false
    Object.defineProperty(object, name, { configurable: true, enumerable, get, set })
  }

  get(receiver: object): unknown {
    const { own, watcher } = this
    // Express replaces a request's prototype, so an inherited property is looked up on each use.
    const value: unknown = !own
      ? Reflect.get(prototypeOf(this.object), this.property.name, receiver)
      : own.get
        ? own.get.call(receiver)
        : own.value
    return watcher.read ? watcher.read(value) : value
  }

  set(receiver: object, given: unknown): void {
    const { object, own, watcher } = this
    const { name, slot } = this.property
    // An object made by `Object.create(request)` gets a property of its own. A proxy does not.
    const isWatched = receiver === object || Object.hasOwn(receiver, slot)
    const value = isWatched && watcher.write ? watcher.write(given) : given
    const current = own ?? descriptorOf(prototypeOf(object), name)
    if (current && !('value' in current)) current.set?.call(receiver, value)
    else if (!isWatched) Object.defineProperty(receiver, name, plain(value))
    else if (own) own.value = value
    else {
      this.own = plain(value)
      if (this.#isInPlace) Object.defineProperty(object, name, { enumerable: true })
    }
    if (isWatched) watcher.written?.(value)
  }

  /** Gives the object its plain property back, unless other code has replaced or wrapped ours. */
  stop(): void {
    const { object, own, property } = this
    if (!this.#isInPlace) return
    if (own) Object.defineProperty(object, property.name, own)
    else Reflect.deleteProperty(object, property.name)
  }

  get #isInPlace(): boolean {
    const { object, property } = this
    return Object.getOwnPropertyDescriptor(object, property.name)?.get === property.get
  }
}

const NO_PROTOTYPE = Object.create(null) as object

const prototypeOf = (object: object) => (Object.getPrototypeOf(object) ?? NO_PROTOTYPE) as object

const plain = (value: unknown) => ({ value, configurable: true, enumerable: true, writable: true })

function descriptorOf(object: object, name: string): PropertyDescriptor | undefined {
  if (object === NO_PROTOTYPE) return undefined
  return Object.getOwnPropertyDescriptor(object, name) ?? descriptorOf(prototypeOf(object), name)
}
