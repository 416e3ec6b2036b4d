import { createInterface } from 'node:readline'
import { type Command, UsageError } from './command.js'
import { warn } from './output.js'
import { TARGET_FLAGS, withTarget } from './target.js'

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
    yes: { short: 'y', help: 'With --all, do not ask' },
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
    if (
      all &&
      !args.has('yes') &&
      !(await agrees(`${soft ? 'Mark stale' : 'Drop'} every entry?`))
    ) {
      throw new Error('nothing was invalidated. Answer y, or pass --yes.')
    }
    return withTarget(args, async (target) => {
      const { confirmed } = await (all && !soft
        ? target.clear()
        : target.invalidate(all ? { pattern: '*', soft } : { ...targets, soft }))
      if (!confirmed)
        throw new Error(
          'not confirmed: a store could not be told, so processes may still serve it. Check with ping, and run this again.',
        )
      process.stdout.write('Invalidated, and confirmed.\n')
      if (!target.isApp && (await target.overview({ window: '1s' })).processes.length === 0) {
        warn(
          'no live process answered through this store. If one should have, check the namespace.',
        )
      }
      return 0
    })
  },
}
