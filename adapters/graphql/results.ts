import { isRecord } from '../../src/options/check.js'

/** The results in a response, which is a list for a batch. Undefined if it is something else. */
export function resultsIn(body: Buffer): Record<string, unknown>[] | undefined {
  try {
    const results = [JSON.parse(String(body)) as unknown].flat()
    return results.every(isRecord) ? results : undefined
  } catch {
    return undefined
  }
}

/** GraphQL sends its errors with status 200, so only the body tells. */
export function isErrorFree(body: Buffer): boolean {
  return resultsIn(body)?.every(({ data, errors }) => data != null && errors == null) ?? false
}
