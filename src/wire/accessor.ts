/** What reading and assigning a property does. */
export interface Accessor {
  get(this: void): unknown
  set(this: void, value: unknown): void
}

type Holder = Record<symbol, Accessor | undefined>

const forwarders = new Map<string, Accessor & { readonly slot: symbol }>()

function forwarderFor(name: string) {
  let forwarder = forwarders.get(name)
  if (!forwarder) {
    const slot = Symbol(`herdless.${name}`)
    forwarder = {
      slot,
      get(this: unknown) {
        return (this as Holder)[slot]?.get()
      },
      set(this: unknown, value) {
        ;(this as Holder)[slot]?.set(value)
      },
    }
    forwarders.set(name, forwarder)
  }
  return forwarder
}

/**
 * Gives one request an accessor property, and returns the getter that its descriptor now has.
 *
 * V8 keeps accessors in the old generation, where a closure would keep its whole request alive until
 * a full collection. So all requests share one pair of functions, which forward to `accessor`.
 */
export function defineAccessor(
  holder: object,
  name: string,
  enumerable: boolean,
  accessor: Accessor,
): unknown {
  const forwarder = forwarderFor(name)
  // A second accessor may call the first, so the first must keep its slot.
  const isFirst = !(forwarder.slot in holder)
  if (isFirst) (holder as Holder)[forwarder.slot] = accessor
  const { get, set } = isFirst ? forwarder : accessor
  Reflect.defineProperty(holder, name, { configurable: true, enumerable, get, set })
  return get
}
