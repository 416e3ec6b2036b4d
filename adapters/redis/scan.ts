import { type Commands, isCluster } from './commands.js'
import type { Keys } from './keys.js'

/** Yields one namespace's entry keys, a page at a time. SCAN may return a key more than once. */
export async function* scanEntries(commands: Commands, keys: Keys): AsyncGenerator<string[]> {
  const { client } = commands
  const nodes = await commands.send(() =>
    Promise.resolve(isCluster(client) ? client.nodes('master') : [client]),
  )
  for (const node of nodes) {
    let cursor = '0'
    do {
      const scan = () => node.scan(cursor, 'MATCH', keys.entryPattern, 'COUNT', 500)
      const [next, page] = await commands.send(scan)
      yield page.map((key) => keys.shortOf(key))
      cursor = next
    } while (cursor !== '0')
  }
}

/** Deletes all entries. Tag markers are left to expire on their own. */
export async function clearEntries(commands: Commands, keys: Keys): Promise<void> {
  const { client } = commands
  for await (const page of scanEntries(commands, keys)) {
    const names = page.map((key) => keys.entry(key))
    // On Cluster, all keys in one command must be in the same slot, so delete them one by one.
    const batches = isCluster(client) ? names.map((name) => [name]) : [names]
    const filled = batches.filter((batch) => batch.length > 0)
    await Promise.all(filled.map((batch) => commands.send(() => client.unlink(batch))))
  }
}
