// Load this before an app to trace it. herdless needs nothing more than a registered SDK.
//
//   docker run --rm -p 16686:16686 -p 4318:4318 jaegertracing/jaeger
//   OTEL_EXPORTER_OTLP_ENDPOINT=http://localhost:4318 \
//     node --import ./examples/tracing/setup.js examples/shop/demo.js
//
// Then open http://localhost:16686 and pick the service "shop".
import { register } from 'node:module'
import { FastifyOtelInstrumentation } from '@fastify/otel'
import { OTLPTraceExporter } from '@opentelemetry/exporter-trace-otlp-http'
import { registerInstrumentations } from '@opentelemetry/instrumentation'
import { ExpressInstrumentation } from '@opentelemetry/instrumentation-express'
import { HttpInstrumentation } from '@opentelemetry/instrumentation-http'
import { resourceFromAttributes } from '@opentelemetry/resources'
import { BatchSpanProcessor, NodeTracerProvider } from '@opentelemetry/sdk-trace-node'

// Lets the instrumentations patch what an ES module imports.
register('@opentelemetry/instrumentation/hook.mjs', import.meta.url, {
  data: { include: ['http', 'node:http', 'express'] },
})

const provider = new NodeTracerProvider({
  resource: resourceFromAttributes({ 'service.name': 'shop', 'process.pid': process.pid }),
  spanProcessors: [new BatchSpanProcessor(new OTLPTraceExporter())],
})
provider.register()
registerInstrumentations({
  instrumentations: [
    new HttpInstrumentation({ disableOutgoingRequestInstrumentation: true }),
    new ExpressInstrumentation(),
    new FastifyOtelInstrumentation({ registerOnInitialization: true }),
  ],
})
process.once('beforeExit', () =>
  provider.shutdown().catch((error) => console.error(`Traces were not exported: ${error.message}`)),
)
