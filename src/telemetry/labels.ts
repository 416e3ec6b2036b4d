/** Keeps a label's values few, whatever an app does: past `limit`, new ones are all `other`. */
export class Labels {
  readonly #seen = new Set<string>()

  constructor(private readonly limit: number) {}

  of(value: string): string {
    if (this.#seen.has(value)) return value
    if (this.#seen.size >= this.limit) return 'other'
    this.#seen.add(value)
    return value
  }
}

/** A code such as `ECONNREFUSED`, or else the class. Never the message, which could hold anything. */
export function typeOf(error: unknown): string {
  if (!(error instanceof Error)) return 'other'
  const { code } = error as { code?: unknown }
  const type = typeof code === 'string' ? code : error.name
  return /^[A-Za-z][\w.]{0,63}$/.test(type) ? type : 'other'
}
