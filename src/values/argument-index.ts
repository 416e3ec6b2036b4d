import type { Engine } from '../engine/engine.js'
import type { Entry } from '../entry/entry.js'
import type { QueueNode } from '../eviction/queue.js'

/** Leads from an object's first field, by way of the others, to a node. */
type Branch = Map<unknown, Branch | QueueNode<Entry>>

const MAX_SHAPES = 8
const MAX_FIELDS = 8
const BRANCH_BYTES = 250

/** A Map treats -0 and 0 as the same key, but they have different ids. */
const isIndexable = (value: unknown) =>
  typeof value === 'number'
    ? !Object.is(value, -0)
    : typeof value === 'string' || typeof value === 'boolean' || value == null

/** Removes a node from the tree of its shape, and the branches that led only to it. */
class Path {
  constructor(
    private readonly root: Branch,
    private readonly values: readonly unknown[],
  ) {}

  delete(): void {
    const prune = (branch: Branch, depth: number) => {
      const next = branch.get(this.values[depth])
      if (next instanceof Map) prune(next, depth + 1)
      if (!(next instanceof Map) || next.size === 0) branch.delete(this.values[depth])
    }
    prune(this.root, 0)
  }
}

/**
 * Maps the single argument of a wrapped function, or the result of its `key` function, directly to its
 * node in the local tier. Building and hashing an id would take longer than the rest of a hit.
 */
export class ArgumentIndex {
  readonly #nodes = new Map<unknown, QueueNode<Entry>>()
  /** For flat objects: one tree for each list of field names, in their order. */
  readonly #shapes: { readonly names: readonly string[]; readonly root: Branch }[] = []

  /**
   * Without `idFor`, no object is indexed. Leave it out for a key template, under which an object's
   * id depends on only some of its fields.
   */
  constructor(
    private readonly engine: Engine,
    private readonly idFor: ((args: readonly unknown[]) => string) | undefined,
  ) {}

  slotFor(argument: unknown): QueueNode<Entry> | undefined {
    if (typeof argument !== 'object')
      return Object.is(argument, -0) ? undefined : this.#nodes.get(argument)
    const names = this.#shapes.length > 0 ? namesOf(argument) : undefined
    let found: Branch | QueueNode<Entry> | undefined = names && this.#rootFor(names)
    for (let at = 0; found && names && at < names.length; at++) {
      const value = (argument as Record<string, unknown>)[names[at] as string]
      found = Object.is(value, -0) ? undefined : (found as Branch).get(value)
    }
    return found as QueueNode<Entry> | undefined
  }

  /**
   * Indexes an argument after a hit. The local tier removes it again when the entry leaves memory.
   */
  learn(argument: unknown, id: string): void {
    const { local } = this.engine.entries
    const node = local?.map.nodeOf(id)
    if (!node || node.value.indexRef) return
    if (typeof argument === 'object') return this.#learnObject(argument, id, node)
    const isPlain =
      typeof argument === 'number'
        ? isIndexable(argument)
        : typeof argument === 'string' && argument.length <= id.length
    if (!isPlain) return
    node.value.indexRef = [this.#nodes, argument]
    this.#nodes.set(argument, node)
  }

  #learnObject(argument: object | null, id: string, node: QueueNode<Entry>): void {
    const names = this.idFor ? namesOf(argument) : undefined
    if (!names || names.length === 0 || names.length > MAX_FIELDS) return
    if (!this.#rootFor(names) && this.#shapes.length >= MAX_SHAPES) return
    // A getter may answer differently now, so the copy that is indexed must give the same id.
    const copy = flatCopyOf(argument as object, names)
    if (!copy || this.idFor?.([copy]) !== id) return
    // An id that ends in a digest says nothing of how much memory the values would take.
    if (!id.endsWith('})')) return
    const bytes = BRANCH_BYTES * names.length + 2 * id.length
    if (!this.engine.entries.local?.grow(node.value, bytes)) return
    let root = this.#rootFor(names)
    if (!root) this.#shapes.push({ names, root: (root = new Map() as Branch) })
    const values = names.map((name) => copy[name])
    let branch = root
    for (const value of values.slice(0, -1)) {
      if (!branch.has(value)) branch.set(value, new Map())
      branch = branch.get(value) as Branch
    }
    branch.set(values.at(-1), node)
    node.value.indexRef = [new Path(root, values), undefined]
  }

  #rootFor(names: readonly string[]): Branch | undefined {
    for (const shape of this.#shapes) {
      let at = shape.names.length === names.length ? 0 : Infinity
      while (at < names.length && shape.names[at] === names[at]) at++
      if (at === names.length) return shape.root
    }
    return undefined
  }
}

/** Undefined unless it is a plain object with no symbol fields. Hidden fields count like others. */
function namesOf(argument: object | null): string[] | undefined {
  if (argument === null || Object.getPrototypeOf(argument) !== Object.prototype) return undefined
  return Object.getOwnPropertySymbols(argument).length === 0
    ? Object.getOwnPropertyNames(argument)
    : undefined
}

/** Undefined unless every field is a simple value. A text is copied, since it may be cut from a large one. */
function flatCopyOf(
  argument: object,
  names: readonly string[],
): Record<string, unknown> | undefined {
  const pairs = names.map((name) => [name, argument[name as keyof object] as unknown] as const)
  return pairs.every(([, value]) => isIndexable(value))
    ? Object.fromEntries(structuredClone(pairs))
    : undefined
}
