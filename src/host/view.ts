import { inspect } from 'node:util'

type Target = Record<string | symbol, unknown>

/** Only a view has this property. A `WeakMap` would keep its request until a full collection. */
const TARGET = Symbol('herdless.target')

/** The object itself, if `object` is a view of it. */
export function behindView<T extends object>(object: T): T {
  return (object as { [TARGET]?: T } | undefined)?.[TARGET] ?? object
}

/**
 * No proxy can be given to `structuredClone` or `postMessage`, and V8's error shows only the tag of
 * the proxy's target. So a view's formal target is an empty object whose tag is advice. This makes
 * the prototype of such objects.
 */
export function labelled(advice: string): object {
  const label = {
    [Symbol.toStringTag]: advice,
    // Node prints a proxy's formal target, but calls this on the proxy.
    [inspect.custom](): unknown {
      return behindView(this)
    },
  }
  return Object.setPrototypeOf(label, null) as object
}

/** A proxy that behaves as its target does. Subclasses take note of what passes through it. */
export class View implements ProxyHandler<Target> {
  readonly proxy: object

  constructor(
    readonly target: Target,
    label: object,
  ) {
    this.proxy = new Proxy(Object.create(label) as Target, this)
  }

  get(_: Target, name: string | symbol, receiver: unknown): unknown {
    if (name === TARGET) return receiver === this.proxy ? this.target : undefined
    return this.read(name)
  }

  protected read(name: string | symbol): unknown {
    return this.target[name]
  }

  /** Without this trap, an assignment would ask for the descriptor and so look like a read. */
  set(_: Target, name: string | symbol, value: unknown, receiver: unknown): boolean {
    return Reflect.set(this.target, name, value, receiver === this.proxy ? this.target : receiver)
  }

  has(_: Target, name: string | symbol): boolean {
    return name in this.target
  }

  ownKeys(): (string | symbol)[] {
    return Reflect.ownKeys(this.target)
  }

  deleteProperty(label: Target, name: string | symbol): boolean {
    return Reflect.deleteProperty(this.target, name) && Reflect.deleteProperty(label, name)
  }

  getPrototypeOf(): object | null {
    return Reflect.getPrototypeOf(this.target)
  }

  setPrototypeOf(_: Target, prototype: object | null): boolean {
    return Reflect.setPrototypeOf(this.target, prototype)
  }

  // A proxy may report a fixed property or a closed object only if its formal target has the same.

  getOwnPropertyDescriptor(label: Target, name: string | symbol): PropertyDescriptor | undefined {
    return this.#mirror(label, name)
  }

  defineProperty(label: Target, name: string | symbol, descriptor: PropertyDescriptor): boolean {
    const isDefined = Reflect.defineProperty(this.target, name, descriptor)
    this.#mirror(label, name)
    return isDefined
  }

  preventExtensions(label: Target): boolean {
    Object.defineProperties(label, Object.getOwnPropertyDescriptors(this.target))
    Object.setPrototypeOf(label, this.getPrototypeOf())
    return Reflect.preventExtensions(this.target) && Reflect.preventExtensions(label)
  }

  #mirror(label: Target, name: string | symbol): PropertyDescriptor | undefined {
    const descriptor = Reflect.getOwnPropertyDescriptor(this.target, name)
    if (descriptor?.configurable === false) Object.defineProperty(label, name, descriptor)
    return descriptor
  }
}
