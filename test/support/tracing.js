// Imported first by programs and suites that trace. Instrumentations patch what is loaded later.
import { createRequire } from 'node:module'
import { FastifyOtelInstrumentation } from '@fastify/otel'
import { context, propagation, trace } from '@opentelemetry/api'
import { registerInstrumentations } from '@opentelemetry/instrumentation'
import { ExpressInstrumentation } from '@opentelemetry/instrumentation-express'
import { HttpInstrumentation } from '@opentelemetry/instrumentation-http'
import { NodeTracerProvider } from '@opentelemetry/sdk-trace-node'

const require = createRequire(import.meta.url)

/** Registers a real SDK with the HTTP, Express and Fastify instrumentations. */
export function startTracing(settings) {
  const provider = new NodeTracerProvider(settings)
  provider.register()
  const http = new HttpInstrumentation({ disableOutgoingRequestInstrumentation: true })
  const fastifyOtel = new FastifyOtelInstrumentation()
  const unregister = registerInstrumentations({
    instrumentations: [http, new ExpressInstrumentation(), fastifyOtel],
  })
  require('node:http')
  // A copy of its own, so that the patches stay out of other suites.
  const loaded = Object.entries(require.cache).filter(([file]) =>
    /node_modules.(?:express|router)[\\/]/.test(file),
  )
  for (const [file] of loaded) delete require.cache[file]
  const express = require('express')
  return {
    provider,
    express,
    fastifyOtel,
    stop() {
      unregister()
      for (const api of [trace, context, propagation]) api.disable()
      Object.assign(require.cache, Object.fromEntries(loaded))
    },
  }
}
