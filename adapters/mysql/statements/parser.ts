import { setImmediate as nextTurn } from 'node:timers/promises'
import type { StatementNode } from './syntax.js'

const PACKAGE = '@guanmingchiu/sqlparser-ts'

// WebAssembly is compiled at its first use, which would otherwise add 50 ms to the app's first query.
const SAMPLES = [
  'select ?0',
  'select count(*), a.b as c from a left join (select * from d) d on a.b = d.b where b in (?0) order by 1 limit ?1',
  'insert into a (b) values (?0) on duplicate key update b = ?1',
  'update a set b = ?0',
  'delete from a where b in (?0)',
]

let parse: ((text: string) => unknown[]) | undefined
let loading: Promise<void> | undefined

async function load(): Promise<void> {
  try {
    const library = await import('@guanmingchiu/sqlparser-ts')
    await library.init()
    const own = (text: string): unknown[] => library.parse(text, 'mysql')
    let last: StatementNode | undefined
    for (const sample of SAMPLES) [last] = (await nextTurn(own(sample))) as StatementNode[]
    // Other versions give other trees, in which tables could be missed with nothing said.
    const { from, selection } = last?.Delete ?? {}
    const table = from?.WithFromKeyword[0]?.relation.Table?.name[0]?.Identifier
    if (table?.value !== 'a' || !selection?.In?.target.List)
      throw new Error('the installed version gives syntax trees of another form')
    parse = own
  } catch (cause) {
    loading = undefined
    throw new Error(
      `herdless: trackMysql() needs ${PACKAGE} 0.64 to read SQL. Run "npm install ${PACKAGE}@0.64". ` +
        `Loading it failed: ${(cause as Error).message}`,
      { cause },
    )
  }
}

export const loadParser = (): Promise<void> => (loading ??= load())

/** It throws for a text that the parser does not take for one statement. */
export function treeOf(text: string): StatementNode {
  const [tree, other] = parse?.(text) ?? []
  if (!tree || other) throw new SyntaxError('not one statement')
  return tree
}
