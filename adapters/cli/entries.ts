import type { EntryInfo } from '../../src/operations/describe.js'
import {
  audience,
  freshness,
  listed,
  plural,
  size,
  tableReads,
  time,
  verdictOn,
} from '../../src/operations/format.js'
import type { Inspection } from '../../src/operations/inspect.js'
import type { Command } from './command.js'
import { csv, json, type Output, OUTPUT_FLAGS, printable, warn, withOutput } from './output.js'
import { TARGET_FLAGS, withTarget } from './target.js'

type Row = EntryInfo & { score?: number; tiers?: readonly string[] }

const FIELDS = [
  'name',
  'kind',
  'host',
  'key',
  'route',
  'status',
  'tier',
  'bytes',
  'ageMs',
  'freshMs',
  'keptMs',
  'private',
  'vary',
] as const
// These come after `tags`, so that the earlier columns keep their places.
const LATER_FIELDS = ['scheme', 'forwardedHost', 'user', 'variant', 'shadow'] as const
const SCAN = { value: 'N', help: 'How many entries of each tier to look at' }

/** Formats a batch of rows as a table, CSV or part of a JSON array. The caller closes the array. */
function rowsOf(output: Output, rows: readonly Row[], isFirst: boolean, scored = false): string {
  const score = <T>(value: T) => (scored ? [value] : [])
  if (output.format === 'json')
    return rows.map((row, at) => `${isFirst && at === 0 ? '[' : ','}\n${json(row)}`).join('')
  if (output.format === 'csv') {
    const cells = rows.map((row) => [
      ...score(row.score),
      ...FIELDS.map((field) => row[field]),
      row.tags.join(' '),
      ...LATER_FIELDS.map((field) => row[field]),
    ])
    return csv([
      ...(isFirst ? [[...score('score'), ...FIELDS, 'tags', ...LATER_FIELDS]] : []),
      ...cells,
    ])
  }
  return output.table(
    isFirst
      ? [...score('SCORE'), 'ENTRY', 'TIER', 'SIZE', 'AGE', 'FRESHNESS', 'TAGS', 'FOR']
      : undefined,
    rows.map((row) => [
      ...score(row.score?.toFixed(2)),
      row.name,
      row.tiers?.join(', ') ?? row.tier,
      size(row.bytes),
      time(row.ageMs),
      freshness(row.freshMs),
      row.tags.join(' '),
      audience(row),
    ]),
  )
}

const ending = (output: Output, count: number, scored = false) =>
  output.format === 'json'
    ? count > 0
      ? '\n]\n'
      : '[]\n'
    : count > 0
      ? ''
      : rowsOf(output, [], true, scored)

const warnOf = (gaps: readonly Inspection['gaps'][number][]) =>
  gaps.forEach(({ tier, reason }) => warn(`there may be more in ${tier}: ${reason}.`))

export const list: Command = {
  summary: 'List entries, once for each tier that holds them',
  flags: {
    pattern: { value: 'TEXT', help: 'Of keys and paths, with * for any run of characters' },
    tag: { value: 'TAG', help: 'Only those with this tag' },
    tier: { value: 'NAME', help: 'Only those in this tier' },
    limit: { value: 'N', short: 'n', help: 'Default: all, or 100 if sorted' },
    sort: { value: 'BY', help: 'name, size, age or freshness. Each entry is then listed once' },
    reverse: { help: 'Sort the other way' },
    offset: { value: 'N', help: 'Sort, and skip this many' },
    scan: SCAN,
    ...OUTPUT_FLAGS,
    ...TARGET_FLAGS,
  },
  example: "list --redis redis://localhost:6379 --pattern '/products/*' --limit 20",
  run: (args) =>
    withOutput(args, (output) =>
      withTarget(args, async (target) => {
        const options = {
          pattern: args.text('pattern'),
          tag: args.text('tag'),
          tier: args.text('tier'),
          limit: args.number('limit'),
          scan: args.number('scan'),
        }
        if (['sort', 'reverse', 'offset'].some((name) => args.has(name))) {
          const sort = args.choice('sort', 'name', 'size', 'age', 'freshness')
          const [reverse, offset = 0] = [args.has('reverse'), args.number('offset')]
          const { entries, total, gaps } = await target.page({ ...options, sort, reverse, offset })
          const shown = entries.length
          await output.write(
            (shown > 0 ? rowsOf(output, entries, true) : '') + ending(output, shown),
          )
          if (offset + shown < total)
            warn(`there are ${total} in all. For more, give --offset ${offset + shown}.`)
          if (shown === 0 && total > 0) warn(`there are only ${total}.`)
          warnOf(gaps)
          return gaps.length > 0 ? 1 : 0
        }
        let count = 0
        for await (const { entries, gaps } of target.list(options)) {
          if (entries.length > 0) await output.write(rowsOf(output, entries, count === 0))
          count += entries.length
          if (!gaps) continue
          await output.write(ending(output, count))
          warnOf(gaps)
          return gaps.length > 0 ? 1 : 0
        }
        throw new Error('the listing broke off. Run it again.')
      }),
    ),
}

export const search: Command = {
  summary: 'Find entries by their names, or by the likeness of their text',
  operands: 'QUERY',
  flags: {
    by: { value: 'HOW', help: 'fuzzy on names (default); cosine, euclidean or manhattan on text' },
    threshold: {
      value: '0..1',
      help: 'The lowest score that counts. Default: 0.6 for fuzzy, else 0',
    },
    limit: { value: 'N', short: 'n', help: 'Default: 20' },
    offset: { value: 'N', help: 'Skip this many of the best' },
    scan: SCAN,
    'show-private': { help: 'Also search the text of per-user entries' },
    ...OUTPUT_FLAGS,
    ...TARGET_FLAGS,
  },
  example: "search 'red kettle' --by cosine --threshold 0.1",
  run: (args) =>
    withOutput(args, async (output) => {
      const by = args.choice('by', 'fuzzy', 'cosine', 'euclidean', 'manhattan')
      const options = {
        query: args.operand('query'),
        by,
        threshold: args.number('threshold'),
        limit: args.number('limit'),
        offset: args.number('offset'),
        scan: args.number('scan'),
      }
      const { matches, total, gaps } = await withTarget(args, (target) => target.search(options))
      await output.write(
        (matches.length > 0 ? rowsOf(output, matches, true, true) : '') +
          ending(output, matches.length, true),
      )
      const end = (options.offset ?? 0) + matches.length
      if (end < total) warn(`there are ${total} in all. For more, give --offset ${end}.`)
      warnOf(gaps)
      return 0
    }),
}

function explanation({ target, entries, refusals }: Inspection, output: Output): string {
  const { isCached, text } = verdictOn(entries)
  const lines = [`${printable(target)} is ${output.paint(isCached ? 'green' : 'yellow', text)}.`]
  for (const entry of entries) {
    const facts = {
      // A server on release 0.1.0 sends neither `differs` nor `dependsOn`.
      differs:
        entry.differs?.length && `in ${entry.differs.join(', ')}, so it is not served for this`,
      tier: entry.tier,
      age: `${time(entry.ageMs)}, ${freshness(entry.freshMs)}, kept for ${time(entry.keptMs)}`,
      size: size(entry.bytes),
      status: entry.status,
      key: entry.key,
      tags: entry.tags.join(' '),
      values: listed(entry.dependsOn?.values ?? []),
      tables: tableReads(entry.dependsOn?.tables),
      vary: entry.vary,
      for: [entry.private && 'one user', audience(entry)].filter(Boolean).join(': '),
    }
    lines.push(
      '',
      output.paint(
        'bold',
        printable(
          (entry.scheme ? `${entry.scheme}://` : '') +
            (entry.forwardedHost ?? entry.host ?? '') +
            entry.name,
        ),
      ),
    )
    for (const [name, value] of Object.entries(facts))
      if (value) lines.push(`  ${name.padEnd(7)} ${printable(String(value))}`)
  }
  for (const { reason, cause, fix, count, agoMs } of refusals) {
    lines.push(
      '',
      printable(
        `Not cached ${plural(count, 'time')}, last ${time(agoMs)} ago (${reason}): ${cause}.`,
      ),
      `  ${fix}`,
    )
  }
  if (entries.length + refusals.length === 0) {
    lines.push(
      'No request for it was turned away lately. It was not asked for, or it has expired, been evicted or been invalidated.',
    )
  }
  if (entries.length === 0 && /^[\w-]+[.:][\w.:-]+\//.test(target))
    lines.push('It was taken for a key. For a URL, begin with http:// or https://.')
  return `${lines.join('\n')}\n`
}

export const inspect: Command = {
  summary: 'Show what is cached for a URL or key, or why nothing is',
  operands: 'URL|PATH|KEY',
  flags: { scan: SCAN, ...OUTPUT_FLAGS, ...TARGET_FLAGS },
  example: 'inspect /products/7 --url http://localhost:3000/_cache',
  run: (args) =>
    withOutput(args, async (output) => {
      const options = { target: args.operand('URL, path or key'), scan: args.number('scan') }
      const found = await withTarget(args, (target) => target.inspect(options))
      if (output.format === 'json') await output.write(`${json(found, 2)}\n`)
      else
        await output.write(
          output.format === 'csv'
            ? rowsOf(output, found.entries, true)
            : explanation(found, output),
        )
      warnOf(found.gaps)
      return 0
    }),
}
