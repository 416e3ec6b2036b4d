// The client libraries behind one set of names. Each is loaded only when it is used.
import { createRequire } from 'node:module'

const require = createRequire(import.meta.url)
const quiet = (client) => client.on('error', () => {})

function likeIoredis(name) {
  return {
    single: (url, options) => quiet(new (require(name).Redis)(url, options)),
    cluster: (seeds, options) => quiet(new (require(name).Cluster)(seeds, options)),
    sentinel: (options) => quiet(new (require(name).Redis)(options)),
    close: (client) => client.disconnect(),
  }
}

function likeNodeRedis(name) {
  const opened = (client) => (
    quiet(client)
      .connect()
      .catch(() => {}),
    client
  )
  return {
    single: (url, options) => opened(require(name).createClient({ url, ...options })),
    cluster: (seeds, options) =>
      opened(
        require(name).createCluster({ rootNodes: seeds.map((socket) => ({ socket })), ...options }),
      ),
    sentinel: ({ name: primary, sentinels }) =>
      opened(require(name).createSentinel({ name: primary, sentinelRootNodes: sentinels })),
    close: async (client) => void (client.isOpen && (await client.destroy())),
  }
}

export const CLIENTS = {
  'ioredis 5': likeIoredis('ioredis5'),
  'ioredis 6': likeIoredis('ioredis'),
  iovalkey: likeIoredis('iovalkey'),
  'node-redis 5': likeNodeRedis('redis5'),
  'node-redis 6': likeNodeRedis('redis'),
}
