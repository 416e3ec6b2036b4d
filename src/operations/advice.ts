import { isTrackingCookie } from '../rules/tracking.js'
import type { Refused } from '../telemetry/uncached-paths.js'

export interface Advice {
  readonly cause: string
  /** The option or change that would make it cacheable, or the reason why there is none. */
  readonly fix: string
}

const WHOSE = "Set `audience: 'auto'`, which keeps callers apart where they differ."
const SEE_LOG = 'The log has the error.'
const AS_IT_SHOULD = 'None: such a request is never cached.'

const ADVICE: Record<Refused, readonly [cause: string, fix: string]> = {
  authorization: ['The request has an Authorization header', WHOSE],
  cookie: ['The request has a cookie', WHOSE],
  'credential-header': [
    'The request has a header that is listed in `credentials`, or looks like one',
    `${WHOSE} If it is no credential, add it to \`ignoreHeaders\`.`,
  ],
  'signed-in': ['A user is set on the request or in `res.locals`', WHOSE],
  skip: ["The rule's `skip` gave true", 'Change `skip`.'],
  'no-user': [
    "The rule's `user` gave no id",
    "Set `audience: 'auto'`, so that the look-up comes after authentication.",
  ],
  'no-key': ["The rule's `key` failed, or does not fit the route", `Correct \`key\`. ${SEE_LOG}`],
  'odd-url': ['Routers disagree on what the URL names', AS_IT_SHOULD],
  'key-too-long': ['The URL or key is too long', 'Raise `limits.keyBytes`.'],
  'too-many-parameters': ['The query has too many parameters', 'Raise `limits.queryParameters`.'],
  'too-many-waiters': ['Too many requests were waiting', 'Raise `limits.waiters`.'],
  'unsupported-runtime': [
    "The runtime's HTTP server failed the cache's self-check",
    `Run the app on Node.js. ${SEE_LOG}`,
  ],
  'too-many-runs': ['The run got no slot, and the answer was 503', 'Raise `maxConcurrentRuns`.'],
  'request-body': [
    'The GET has a body, or the body of a safe request is too large or cannot be read',
    'For large bodies, raise `limits.requestBodyBytes`.',
  ],
  'not-a-query': ['The GraphQL request is not known to be a query', AS_IT_SHOULD],
  disabled: ['The cache has `enabled: false`', AS_IT_SHOULD],
  'request-no-store': ['The client said no-store', 'Turn off `obeyRequestDirectives`.'],
  'only-if-cached': ['The client said only-if-cached', 'Turn off `obeyRequestDirectives`.'],
  precondition: ['The request has If-Match or If-Unmodified-Since', AS_IT_SHOULD],
  upgrade: ['The request is an upgrade, such as a WebSocket', AS_IT_SHOULD],
  'client-left': [
    'The client left before its answer',
    'None. If the handler is slow, `staleWhileRevalidate` spares clients the wait.',
  ],
  shadow: [
    'Its rule is in shadow mode',
    "Set `mode: 'live'` once the route has passed in the report.",
  ],
  'no-store': [
    'The response says no-store',
    'Remove that from its Cache-Control, or give it a CDN-Cache-Control.',
  ],
  private: ['The response says private', WHOSE],
  'no-cache': [
    'The response says no-cache',
    'Remove that from its Cache-Control, or give it a CDN-Cache-Control.',
  ],
  'no-lifetime': ['It has no lifetime', 'Set `ttl`.'],
  status: [
    'Its status is not one that is stored',
    'Only if such a response may be reused, list it in `statuses`.',
  ],
  'set-cookie': [
    'The response sets a cookie',
    'If middleware before the cache sets it, `shared` or `user` leaves it out.',
  ],
  session: [
    'The session was written to, or the body holds a text from it',
    'Keep CSRF tokens and flash messages out of cached pages, or give the route a rule of `false`.',
  ],
  guard: [
    'Code after the cache looked at who the caller is, or could not be watched. A hit would skip that check',
    "Set `audience: 'auto'`, or mount the cache after that check. If it refuses nobody, set `observeGuards: false`.",
  ],
  unobserved: [
    'The headers that the run read, or its decoded body, could not be seen',
    'The warning in the log says which, and what to change.',
  ],
  'do-not-store': ['The handler called `doNotStore`', 'None: the handler decides.'],
  'store-if': ["The rule's `storeIf` returned false", 'Change `storeIf`.'],
  'dropped-query': [
    'The run saw query parameters that are not in the key',
    'Add them to `query` if they matter. If not, a request without them fills the entry.',
  ],
  'vary-all': ['The response has Vary: *', 'Name the headers that it varies by.'],
  'event-stream': [
    'The response is an event stream',
    'It cannot be cached. A rule of `false` takes the route off this list.',
  ],
  'csp-nonce': ['The body may hold a CSP nonce', 'Use hashes in the policy.'],
  trailers: ['The response has trailers', 'Send them as headers.'],
  incomplete: [
    'The body broke off, or was not as long as it said',
    'Look for an error in the handler.',
  ],
  head: ['A HEAD found no entry', 'None: the next GET fills it.'],
  'too-large': [
    'It is too large',
    "Raise `limits.bodyBytes`, or the store's or value's `maxBytes`.",
  ],
  'too-small': ['No tier takes an entry this small', 'Lower `minEntryBytes`, or add a tier.'],
  'too-many-tags': [
    'It has too many tags',
    'Raise `limits.tags`, or use fewer cached values in it.',
  ],
  'too-many-variants': ['It has too many variants', 'Vary by less, or raise `limits.variants`.'],
  'capture-limit': [
    'Streamed bodies or slow clients took too much memory',
    'Raise `limits.captureBytes`.',
  ],
  invalidated: [
    'It was invalidated while its handler ran',
    'Give it narrower `tags`. If the route itself writes, give it a rule of `false`.',
  ],
  'stale-value': [
    'It used a cached value that had no lifetime left',
    'Give the value a `ttl`, or the rule a `staleWhileRevalidate`.',
  ],
  'private-value': [
    'It used a cached value that is `private`',
    'Set `user`. If the value does not show in the response, read it in `cache.untracked`.',
  ],
  scope: [
    "A wrapped function's scope returned nothing, changed during the call, or is missing from a value that used it",
    'Set the scope before the call and leave it. Give the same `scope` to functions that use this one.',
  ],
  'replica-lag': [
    'It began within `replicaLag` of a write, and that time was up when it ended',
    'None: the next run is stored.',
  ],
  'sql-write': [
    'Its handler wrote to the database, and a hit would skip that write',
    'Give the route a rule of `false`. If a hit may skip the write, as for a count of views, make it in `cache.untracked`.',
  ],
  'uncommitted-read': [
    'It read inside a transaction that had written',
    'Read before the write or after the commit, or add the written table to `ignore`.',
  ],
  'old-snapshot': [
    'It read through a transaction or cursor that began before a write to the same data',
    'Begin the transaction inside the handler or loader.',
  ],
  'untracked-read': [
    'It read a temporary table, or its SQL could not be followed',
    `Read in \`cache.untracked\`, and give tags with \`cache.tag\`. ${SEE_LOG}`,
  ],
  'inner-mount': ['A mount further in took the request over', 'None: that mount decides.'],
  rewritten: [
    'Middleware after the cache changed its method, or sent it to a path with a stricter rule',
    'Put that middleware before the cache, or give the URL that clients use the same rule.',
  ],
  'other-route': [
    "A pattern that is `shared` or has gone live matches it, but another of the app's routes answered",
    'Give that route a pattern of its own in `routes`, spelt as the route is.',
  ],
  'callback-error': ['A function in its rule threw', SEE_LOG],
  'no-rule': ['A rule of `false` covers it', 'Change that rule in `routes`.'],
}

const MAX_NAMED = 6

/** Names for a message. A backtick in one would end its quoting. */
export const code = (names: readonly string[]) =>
  names
    .slice(0, MAX_NAMED)
    .map((name) => `\`${name.replaceAll('`', "'")}\``)
    .join(', ') + (names.length > MAX_NAMED ? ` and ${names.length - MAX_NAMED} more` : '')

export const headerName = (name: string) =>
  name.replace(/^cdn|\b[a-z]/g, (start) => start.toUpperCase())

function statusAdvice(statuses: readonly string[]): Advice {
  const cause = `The handler answered ${statuses.slice(0, MAX_NAMED).join(', ')}`
  const [commonest = ''] = statuses
  if (commonest.startsWith('5'))
    return {
      cause,
      fix: 'Fix the handler. With `staleIfError`, the last good response is served meanwhile.',
    }
  if (['302', '303', '307'].includes(commonest))
    return {
      cause,
      fix: `None for a redirect to sign in. If it goes to one place for every caller, store it too with \`statuses: [200, ${commonest}]\`.`,
    }
  if (['404', '410'].includes(commonest))
    return {
      cause,
      fix: `If every caller gets that, store it too with \`statuses: [200, ${commonest}]\`.`,
    }
  return {
    cause,
    fix: 'That status is about one request and not the URL, so it is right not to store it.',
  }
}

function cookieAdvice(names: readonly string[]): Advice {
  const others = names.filter((name) => !isTrackingCookie(name))
  const tracking = others.length < names.length ? 'Set `ignoreCookies: trackingCookies`. ' : ''
  const rest = `If ${code(others)} signs users in, set \`audience: 'auto'\`. Add it to \`ignoreCookies\` only if it cannot change the response.`
  return {
    cause: `The request has the cookie ${code(names)}`,
    fix: (tracking + (others.length > 0 ? rest : '')).trim(),
  }
}

/**
 * Explains a reason. `names` are the cookies, headers or statuses that were seen to cause it. An
 * unknown reason, from a process on a later version, is returned as it is.
 */
export function adviceFor(reason: string, names: readonly string[] = []): Advice {
  const [cause, fix] = Object.hasOwn(ADVICE, reason) ? ADVICE[reason as Refused] : [reason, '']
  const [first] = names
  if (first === undefined) return { cause, fix }
  if (reason === 'status') return statusAdvice(names)
  if (reason === 'cookie') return cookieAdvice(names)
  if (reason === 'credential-header')
    return { cause: `The request has the header ${code(names)}, which counts as a credential`, fix }
  if (reason !== 'no-lifetime') return { cause, fix }
  return {
    cause: `The response's ${headerName(first)} leaves it no lifetime, and beats \`ttl\``,
    fix: 'Set `overrideTtl: true`, or remove that header.',
  }
}
