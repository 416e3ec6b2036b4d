import { once } from 'node:events'
import { payload } from '../lib/payload.js'
import { apps } from './apps.js'

const [name, json] = process.argv.slice(2)
const settings = JSON.parse(json)
const data = payload(settings.bytes)
let runs = 0
if (settings.tracing) await import('./tracing.js')

const server = await apps[name]({ ...settings, data, read: () => (runs++, data) })
await once(server.listen(0, '127.0.0.1'), 'listening')
process.on('message', () => process.send({ runs })).on('disconnect', () => process.exit())
process.send({ port: server.address().port })
