import { subscribe } from 'node:diagnostics_channel'
import { activateScopes, currentScope } from './scope.js'

const MAX_HOSTS = 8

let isFollowing = false

function note(host: unknown): void {
  let scope = currentScope()
  if (!scope?.isOpen || typeof host !== 'string') return
  // What a loader calls ends up in the response too.
  while (scope.parent?.isOpen) scope = scope.parent
  if ((scope.calledHosts ??= new Set()).size < MAX_HOSTS) scope.calledHosts.add(host)
}

/** Has each run note the hosts that it calls through `http`, `https` or `fetch`, for the report. */
export function followOutsideCalls(): void {
  activateScopes()
  if (isFollowing) return
  isFollowing = true
  subscribe('http.client.request.start', (message) =>
    note((message as { request?: { host?: unknown } }).request?.host),
  )
  subscribe('undici:request:create', (message) => {
    const origin = String((message as { request?: { origin?: unknown } }).request?.origin)
    // An error that is thrown here would end the process.
    if (URL.canParse(origin)) note(new URL(origin).hostname)
  })
}
