// Loggers, tracers and Node itself read these on every request, and they differ for nearly every
// caller. Splitting by them would leave nothing to share.
const NAMES = new Set([
  // The cache answers conditionals, ranges and encodings itself.
  'cache-control',
  'pragma',
  'range',
  'accept-encoding',
  'x-no-compression',
  // Framing.
  'connection',
  'keep-alive',
  'content-length',
  'transfer-encoding',
  'te',
  'trailer',
  'upgrade',
  'http2-settings',
  'expect',
  // The key has these already, unless the rule says that the host does not matter.
  'host',
  'forwarded',
  'x-forwarded-host',
  'x-forwarded-proto',
  // Tracing.
  'traceparent',
  'tracestate',
  'baggage',
  'b3',
  'sentry-trace',
  'newrelic',
  'x-cloud-trace-context',
  'x-request-start',
  'cf-ray',
  // The client and its address.
  'user-agent',
  'referer',
  'referrer',
  'via',
  'x-forwarded',
  'x-forwarded-for',
  'forwarded-for',
  'cloudfront-viewer-address',
  // The default credentials have rules of their own, even where a list replaces them.
  'authorization',
  'cookie',
  'x-api-key',
])

const FAMILIES =
  /^(?::|if-|x-b3-|x-datadog-)|(?:request|correlation|trace|span)-?id$|-(?:real|client|connecting|user)-ip$/

/** True for a request header that never splits an entry just because a run has read it. */
export function isInfrastructure(name: string): boolean {
  return NAMES.has(name) || FAMILIES.test(name)
}
