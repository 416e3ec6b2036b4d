/**
 * Imports an optional peer dependency on demand, and explains how to install it if it is missing.
 */
export async function withPeer<T>(name: string, load: () => Promise<T>): Promise<T> {
  try {
    return await load()
  } catch (cause) {
    if (!(cause as NodeJS.ErrnoException).code?.endsWith('MODULE_NOT_FOUND')) throw cause
    throw new Error(`herdless: this needs the package ${name}. Run: npm install ${name}`, { cause })
  }
}
