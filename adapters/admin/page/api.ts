import { foreignAnswer } from '../../../src/operations/format.js'
import type { ListPage, operationsOn } from '../../../src/operations/operations.js'
import type { Trace, TracePage, TraceSummary } from '../traces.js'

type Local = ReturnType<typeof operationsOn>
export type Replies = {
  [Verb in Exclude<keyof Local, 'list'>]: Awaited<ReturnType<Local[Verb]>>
} & {
  list: ListPage[]
  traces: TraceSummary[] | null
  'trace-page': TracePage | null
  trace: Trace | null
}

// The token is kept in this tab's sessionStorage, and is never put in a URL or a cookie.
const STORED = `herdless:${location.pathname}`

export const session = {
  onRefused: () => {},
  get token() {
    return sessionStorage.getItem(STORED) ?? ''
  },
  set token(token: string) {
    sessionStorage.setItem(STORED, token)
  },
}

/** The status with which the API refused a call. Undefined if it failed in another way. */
export const statusOf = (error: unknown) => (error as { status?: number }).status

export async function call<Verb extends keyof Replies>(
  verb: Verb,
  options: object = {},
): Promise<Replies[Verb]> {
  const { token } = session
  const response = await fetch(`?op=${verb}`, {
    method: 'POST',
    headers: {
      'Content-Type': 'application/json',
      'X-Herdless': 'dashboard',
      'X-Herdless-Page': location.origin,
      ...(token && { 'X-Herdless-Token': token }),
    },
    body: JSON.stringify(options),
    signal: AbortSignal.timeout(verb === 'overview' ? 10_000 : 120_000),
  }).catch(() => Promise.reject(new Error('The app does not answer.')))
  const text = await response.text()
  if (!response.headers.has('x-herdless')) throw new Error(foreignAnswer(response.status))
  if (response.status === 401) session.onRefused()
  if (!response.ok) {
    const { error } = JSON.parse(text) as { error: string }
    throw Object.assign(new Error(error), { status: response.status })
  }
  return JSON.parse(verb === 'list' ? `[${text.trim().split('\n').join()}]` : text) as Replies[Verb]
}
