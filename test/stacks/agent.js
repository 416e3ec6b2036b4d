// Installs OpenTelemetry's automatic instrumentation, which patches the whole process.
import { createRequire } from 'node:module'
import { registerInstrumentations } from '@opentelemetry/instrumentation'
import { ExpressInstrumentation } from '@opentelemetry/instrumentation-express'
import { HttpInstrumentation } from '@opentelemetry/instrumentation-http'
import { NodeTracerProvider } from '@opentelemetry/sdk-trace-node'

let layers = 0
const count = { onStart: ({ name }) => (layers += Number(name.startsWith('middleware'))) }
const nothing = async () => {}
new NodeTracerProvider({
  spanProcessors: [{ ...count, onEnd() {}, shutdown: nothing, forceFlush: nothing }],
}).register()
registerInstrumentations({
  instrumentations: [new HttpInstrumentation(), new ExpressInstrumentation()],
})
// The hooks see only `require`, and a later `import` gets the modules that they have patched.
for (const name of ['http', 'express']) createRequire(import.meta.url)(name)
process.on('exit', () => console.log(`${layers} layers were traced`))
