import { once } from 'node:events'
import { payload } from '../lib/payload.js'
import { apps } from './apps.js'
import { work } from './work.js'

const [name, json] = process.argv.slice(2)
const settings = JSON.parse(json)
const data = payload(settings.bytes)
let [runs, handlerMs] = [0, 0]
if (settings.tracing) await import('./tracing.js')

function read() {
  runs++
  if (handlerMs > 0) work(handlerMs)
  return data
}

const server = await apps[name]({ ...settings, data, read })
await once(server.listen(0, '127.0.0.1'), 'listening')
process.on('disconnect', () => process.exit())
process.on('message', (changes) => {
  handlerMs = changes.handlerMs ?? handlerMs
  const { user, system } = process.cpuUsage()
  process.send({ runs, micros: user + system })
})
process.send({ port: server.address().port })
