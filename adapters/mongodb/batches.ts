// A cursor keeps a batch of documents, and can hand them to a run that never sent a command.
import { currentOwner } from '../../src/flight/run-context.js'

interface Batch {
  /** The last one who was seen to use it. */
  owner: object | undefined
  readonly onOtherOwner: () => void
}

const batches = new WeakMap<object, Batch>()
const hooked = new WeakSet<object>()

function noticing(method: (...args: unknown[]) => unknown) {
  return function (this: object, ...args: unknown[]) {
    const owner = currentOwner()
    const batch = owner && batches.get(this)
    if (batch && batch.owner !== owner) {
      batch.owner = owner
      batch.onOtherOwner()
    }
    return method.apply(this, args)
  }
}

/** A cursor takes each document with `shift`, and learns from `length` that there is none. */
function instrumentBatches(prototype: object): void {
  hooked.add(prototype)
  const shift = Reflect.get(prototype, 'shift') as () => unknown
  Reflect.set(prototype, 'shift', noticing(shift))
  const { get } = (Object.getOwnPropertyDescriptor(prototype, 'length') ?? {}) as {
    get?: () => unknown
  }
  if (get) Object.defineProperty(prototype, 'length', { get: noticing(get) })
}

/** If the reply is a cursor's batch, calls back in the context of whoever else goes on to use it. */
export function followBatch(reply: unknown, onOtherOwner: () => void): void {
  if (typeof reply !== 'object' || reply === null) return
  const prototype = Object.getPrototypeOf(reply) as object | null
  if (!prototype || !Object.hasOwn(prototype, 'shift')) return
  if (!hooked.has(prototype)) instrumentBatches(prototype)
  batches.set(reply, { owner: currentOwner(), onOtherOwner })
}
