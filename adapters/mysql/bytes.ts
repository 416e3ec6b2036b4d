/** No index holds a longer value. */
export const LONGEST_KEY = 3072

/** A binary string. Unlike a Buffer, it cannot be changed later, or be taken for a JSON array. */
export class Bytes {
  constructor(readonly hex: string) {}

  get length(): number {
    return this.hex.length / 2
  }

  toString(): string {
    return this.hex
  }
}
