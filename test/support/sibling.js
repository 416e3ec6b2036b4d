// Makes two caches, and prints what they warned of.
import cluster from 'node:cluster'
import { createCache } from 'herdless'

const [options, mode] = process.argv.slice(2)
if (mode === 'cluster' && cluster.isPrimary) cluster.fork()
else {
  const lines = []
  const logger = { debug() {}, info() {}, error() {}, warn: (_, message) => lines.push(message) }
  for (const name of ['one', 'two']) createCache({ name, logger, ...JSON.parse(options) })
  console.log(JSON.stringify(lines))
  cluster.worker?.disconnect()
}
