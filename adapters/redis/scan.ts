import type { Commands } from './commands.js'
import type { Keys } from './keys.js'

/** Yields one namespace's entry keys, a page at a time. SCAN may return a key more than once. */
export async function* scanEntries(commands: Commands, keys: Keys): AsyncGenerator<string[]> {
  for (const call of await commands.send((client) => client.primaries())) {
    let cursor = '0'
    do {
      const scan = () => call(['scan', cursor, 'MATCH', keys.entryPattern, 'COUNT', 500])
      const [next, page] = (await commands.send(scan)) as [string, string[]]
      yield page.map((key) => keys.shortOf(key))
      cursor = next
    } while (cursor !== '0')
  }
}

/** Deletes all entries. Tag markers are left to expire on their own. */
export async function clearEntries(commands: Commands, keys: Keys): Promise<void> {
  // One by one, since even a server behind one URL may want the keys of a command in one slot.
  for await (const page of scanEntries(commands, keys))
    await Promise.all(page.map((key) => commands.onKey('unlink', keys.entry(key))))
}
