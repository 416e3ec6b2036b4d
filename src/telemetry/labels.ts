/** Bounds a label's cardinality. After `limit` distinct values, every new one becomes `other`. */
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

/**
 * Classifies an error by its code, such as `ECONNREFUSED`, or else its class name. The message is
 * never used, because it could contain anything.
 */
export function typeOf(error: unknown): string {
  if (!(error instanceof Error)) return 'other'
  const { code } = error as { code?: unknown }
  const type = typeof code === 'string' ? code : error.name
  return /^[A-Za-z][\w.]{0,63}$/.test(type) ? type : 'other'
}
