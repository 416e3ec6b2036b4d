import type { Cause } from '../../src/entry/invalidation.js'
import { listed } from '../../src/operations/format.js'
import { readableTargets } from '../../src/operations/written-tables.js'
import type { Command } from './command.js'
import { checkAnswers } from './fleet-answers.js'
import { csv, json, OUTPUT_FLAGS, warn, withOutput } from './output.js'
import { TARGET_FLAGS, withTarget } from './target.js'

export const history: Command = {
  summary: 'Show recent invalidations: what, when, why and from which process',
  operands: '[TAG|PATH|KEY|TABLE]',
  flags: {
    cause: { value: 'CAUSE', help: 'write, sql, watch, value, code, dashboard, command or api' },
    limit: { value: 'N', short: 'n', help: 'Default: 100' },
    offset: { value: 'N', help: 'Skip this many of the newest' },
    ...OUTPUT_FLAGS,
    ...TARGET_FLAGS,
  },
  example: 'history product:7 --url http://localhost:3000/_cache',
  run: (args) =>
    withOutput(args, async (output) => {
      const options = {
        target: args.operands.length > 0 ? args.operand('tag, path or key') : undefined,
        cause: args.text('cause') as Cause | undefined,
        limit: args.number('limit'),
        offset: args.number('offset'),
      }
      const found = await withTarget(args, (target) => target.history(options))
      checkAnswers(found)
      const { items } = found
      if (output.format === 'json') await output.write(`${json(items, 2)}\n`)
      else if (output.format === 'csv') {
        const fields = ['time', 'cause', 'detail', 'process', 'soft'] as const
        const rows = items.map((one) => [
          ...fields.map((field) => one[field]),
          one.targets.join(', '),
        ])
        await output.write(csv([[...fields, 'targets'], ...rows]))
      } else {
        const rows = items.map((one) => [
          one.time,
          `${one.cause} ${one.detail ?? ''}`.trim(),
          one.process,
          listed(readableTargets(one)) +
            (one.soft ? ' (soft)' : '') +
            (one.purge ? ` (CDN purge ${one.purge})` : ''),
        ])
        await output.write(output.table(['TIME', 'CAUSE', 'PROCESS', 'TARGETS'], rows))
      }
      if (found.hasMore)
        warn(
          `there are older ones. For more, give --offset ${(options.offset ?? 0) + items.length}.`,
        )
      if (items.length === 0)
        warn(
          `no live process remembers such an invalidation.${options.target ? ' If an entry was dropped by one of its tags, search for that tag.' : ''}`,
        )
      return 0
    }),
}
