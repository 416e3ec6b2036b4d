// How PostgreSQL says that a query ended, whichever driver passes it on.
import { isRecord } from '../../src/options/check.js'
import type { Failure, Status } from '../../src/sql/driver.js'

export const STATUSES: Readonly<Record<string, Status>> = { I: 'idle', T: 'open', E: 'failed' }

export function failureOf(error: unknown): Failure {
  const { severity, code } = isRecord(error) ? error : ({} as Record<string, unknown>)
  const isDefinite = typeof severity === 'string' && !/^(?:08|57P|58|XX|40003)/.test(String(code))
  return { isDefinite, isSyntaxError: code === '42601' }
}
