import { type Fields, members } from './fields.js'
import type { Head } from './head.js'

const FOR_SHARED_CACHES = /^(?:public|private|s-maxage)\b/i
const FOR_CDNS = ['cdn-cache-control', 'surrogate-control']

/** True if the response has headers by which a shared cache might keep it. */
export function isPublic(fields: Fields): boolean {
  if (FOR_CDNS.some((name) => fields[name] !== undefined)) return true
  const control = fields['cache-control']
  return control !== undefined && !members(control).includes('private')
}

/** Keeps shared caches from storing a response. One with no `Cache-Control` gets its default later. */
export function makePrivate(head: Head): void {
  for (const name of FOR_CDNS) if (head.get(name) !== undefined) head.set(name, 'no-store')
  const control = head.get('cache-control')
  if (control === undefined) return
  const kept = members(control).filter((member) => !FOR_SHARED_CACHES.test(member))
  head.set('Cache-Control', ['private', ...kept].join(', '))
}
