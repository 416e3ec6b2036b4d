import type { Setting } from '../statement.js'
import { valueOf } from '../values.js'

const MAX_SETTINGS = 64

export interface SetValue {
  readonly value: string
  /** The run that set it. */
  readonly by: WeakRef<object> | undefined
}

/** The settings that the app has changed on one connection. */
export class Settings {
  readonly #lasting = new Map<string, SetValue>()
  readonly #local = new Map<string, SetValue>()

  get isEmpty(): boolean {
    return this.#lasting.size + this.#local.size === 0
  }

  /** Each name with its value, and whether that lasts only for the transaction. */
  *all(): Generator<[name: string, value: SetValue, isLocal: boolean]> {
    for (const [name, value] of this.#local) yield [name, value, true]
    for (const [name, value] of this.#lasting)
      if (!this.#local.has(name)) yield [name, value, false]
  }

  /** True if this run gave the setting its value, and so has the tags of whatever that came from. */
  isSetBy(name: string, run: object | undefined): boolean {
    return run !== undefined && this.#lasting.get(name)?.by?.deref() === run
  }

  apply({ name, value, isLocal }: Setting, parameters: readonly unknown[], run?: object): void {
    const own = isLocal ? this.#local : this.#lasting
    const key = String(valueOf(name, parameters)).toLowerCase()
    if (key === '*') own.clear()
    else if (!value) own.delete(key)
    else if (own.size < MAX_SETTINGS || own.has(key))
      own.set(key, { value: String(valueOf(value, parameters)), by: run && new WeakRef(run) })
  }

  endTransaction(): void {
    if (this.#local.size > 0) this.#local.clear()
  }
}
