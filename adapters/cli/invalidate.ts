import { createInterface } from 'node:readline'
import { audience, literalStarIn, plural } from '../../src/operations/format.js'
import type { PreviewOptions } from '../../src/operations/operations.js'
import { type Arguments, type Command, UsageError } from './command.js'
import { warn, withOutput } from './output.js'
import { type Target, TARGET_FLAGS, withTarget } from './target.js'

const COUNTED = 2000
const LISTED = 1000

async function dryRun(target: Target, options: PreviewOptions, args: Arguments): Promise<number> {
  const { entries, total, gaps } = await target.preview({ ...options, limit: LISTED })
  await withOutput(args, (output) => {
    const rows = entries.map((one) => [one.name, audience(one), one.tiers.join(', ')])
    const table = total > 0 ? output.table(['ENTRY', 'FOR', 'TIERS'], rows) : ''
    const shown = total > LISTED ? ` The first ${plural(LISTED, 'is', 'are')} listed.` : ''
    return output.write(
      `${table}It would cover ${plural(total, 'entry', 'entries')}.${shown} Nothing was invalidated.\n`,
    )
  })
  for (const { tier, reason } of gaps) warn(`there may be more in ${tier}: ${reason}.`)
  return 0
}

async function agrees(question: string): Promise<boolean> {
  process.stderr.write(`${question} [y/N] `)
  for await (const line of createInterface({ input: process.stdin })) {
    if (!process.stdin.isTTY) process.stderr.write('\n')
    return /^y(?:es)?$/i.test(line.trim())
  }
  process.stderr.write('\n')
  return false
}

export const invalidate: Command = {
  summary: 'Invalidate entries in every process, and exit with 1 unless that is confirmed',
  flags: {
    tag: { value: 'TAG', many: true, help: 'Entries with this tag' },
    path: { value: 'PATH', many: true, help: 'With all its hosts, queries, users and variants' },
    key: { value: 'KEY', many: true, help: "A value's key, or a rule's" },
    pattern: { value: 'TEXT', help: 'Of keys and paths, with * for any run of characters' },
    soft: { help: 'Only mark them stale' },
    all: { help: 'Everything. It asks first' },
    yes: { short: 'y', help: 'Do not ask about --all, and accept a namespace that nobody uses' },
    'dry-run': { help: 'Only list what it would cover' },
    ...TARGET_FLAGS,
  },
  example: 'invalidate --tag product:7 --tag products --url http://localhost:3000/_cache',
  async run(args) {
    const given = (name: string) => (args.has(name) ? args.list(name) : undefined)
    const targets = {
      tags: given('tag'),
      paths: given('path'),
      keys: given('key'),
      pattern: args.text('pattern'),
    }
    const [all, soft] = [args.has('all'), args.has('soft')]
    if (Object.values(targets).some((one) => one !== undefined) === all) {
      throw new UsageError('Give --tag, --path, --key or --pattern; or else --all alone.')
    }
    const previewed = { targets: all ? undefined : targets }
    if (args.has('dry-run')) return withTarget(args, (target) => dryRun(target, previewed, args))
    if (
      all &&
      !args.has('yes') &&
      !(await agrees(`${soft ? 'Mark stale' : 'Drop'} every entry?`))
    ) {
      throw new Error('nothing was invalidated. Answer y, or pass --yes.')
    }
    return withTarget(args, async (target) => {
      // The count is a courtesy. It must neither hold up a purge for long, nor stop one.
      const before = await target
        .preview({ ...previewed, limit: 1, scan: COUNTED })
        .catch(() => undefined)
      const { confirmed, purged } = await (all && !soft
        ? target.clear()
        : target.invalidate(all ? { pattern: '*', soft } : { ...targets, soft }))
      if (!confirmed)
        throw new Error(
          'not confirmed: a store could not be reached, so processes may still serve it. Check with ping, and run this again.',
        )
      if (target.isUnused && !args.has('yes'))
        throw new Error('so nothing was invalidated. If that is as it should be, pass --yes.')
      process.stdout.write('Invalidated, and confirmed.\n')
      if (purged === false)
        throw new Error(
          'the CDN is not purged yet. The app keeps trying, and history shows when it is.',
        )
      if (purged) process.stdout.write('The CDN is purged.\n')
      else if (target.hasCdn) process.stdout.write('The app will purge its CDN in a few seconds.\n')
      if (!all && before?.total === 0 && before.gaps.length === 0)
        warn(
          `no entry that can be seen from here matched it. ${literalStarIn(targets) ?? 'Check the spelling with list.'}`,
        )
      return 0
    })
  },
}
