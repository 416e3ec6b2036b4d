import { BatchSpanProcessor, NodeTracerProvider } from '@opentelemetry/sdk-trace-node'

// Sending is left out: its cost depends on the exporter, not on the cache.
const discard = { export: (_, done) => done({ code: 0 }), shutdown: async () => {} }

new NodeTracerProvider({ spanProcessors: [new BatchSpanProcessor(discard)] }).register()
