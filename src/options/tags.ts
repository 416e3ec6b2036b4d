import { invalid } from './check.js'

/**
 * Checks the tags that a user's function returned. Numbers count as text, and empty results are
 * skipped, so that `[user.id, isAdmin && 'admin']` works.
 */
export function returnedTags(given: unknown, name: string): string[] {
  const tags = [given].flat().filter((tag) => tag != null && tag !== false && tag !== '')
  if (tags.every((tag) => typeof tag === 'string' || typeof tag === 'number'))
    return tags.map(String)
  throw invalid(name, given, 'Return strings or numbers.')
}
