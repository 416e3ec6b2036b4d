import { type Commands, isCluster } from './commands.js'
import type { Keys } from './keys.js'

/** Removes one namespace's entries, a page at a time. Its markers expire by themselves. */
export async function clearEntries(commands: Commands, keys: Keys): Promise<void> {
  const { client } = commands
  const nodes = await commands.send(() =>
    Promise.resolve(isCluster(client) ? client.nodes('master') : [client]),
  )
  for (const node of nodes) {
    let cursor = '0'
    do {
      const scan = () => node.scan(cursor, 'MATCH', keys.entryPattern, 'COUNT', 500)
      const [next, page] = await commands.send(scan)
      const names = page.map((key) => keys.unprefixed(key))
      // On Cluster one command may name only one slot.
      const batches = isCluster(client) ? names.map((name) => [name]) : [names]
      const filled = batches.filter((batch) => batch.length > 0)
      await Promise.all(filled.map((batch) => commands.send(() => client.unlink(batch))))
      cursor = next
    } while (cursor !== '0')
  }
}
