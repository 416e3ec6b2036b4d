export const USER_FIELDS = ['user', 'auth', 'userId', 'currentUser'] as const

type Identified = Partial<Record<(typeof USER_FIELDS)[number], unknown>>

/** True if authentication has left a user in one of the usual fields of a request or its locals. */
export function holdsUser(holder: unknown): boolean {
  if (!holder) return false
  const one = holder as Identified
  return Boolean(one.user || one.auth || one.userId || one.currentUser)
}
