import { randomBytes } from 'node:crypto'
import { NodeTracerProvider } from '@opentelemetry/sdk-trace-node'
import { admin, traceRecorder } from 'herdless/admin'

/** Turns tracing on, and gives the dashboard's handler with a token for this run. */
export function createDashboard(cache) {
  const traces = traceRecorder()
  new NodeTracerProvider({ spanProcessors: [traces] }).register()
  const token = randomBytes(12).toString('hex')
  return { dashboard: admin({ cache, token, traces }), token }
}
