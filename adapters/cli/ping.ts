import { time } from '../../src/operations/format.js'
import type { Command } from './command.js'
import { csv, json, OUTPUT_FLAGS, withOutput } from './output.js'
import { TARGET_FLAGS, withTarget } from './target.js'

export const ping: Command = {
  summary: 'Show the health of each tier, and exit with 1 unless all are well',
  flags: { ...OUTPUT_FLAGS, ...TARGET_FLAGS },
  example: 'ping --url http://localhost:3000/_cache',
  run: (args) =>
    withOutput(args, async (output) => {
      const { status, tiers } = await withTarget(
        args,
        async (target) => {
          const health = await target.health()
          return {
            ...health,
            tiers: health.tiers.map((tier) => ({ ...tier, error: target.errors.get(tier.name) })),
          }
        },
        false,
      )
      const rows = (latency: (ms: number) => string | number) =>
        tiers.map(({ name, breaker, connection, latencyMs, queuedInvalidations, error }) => [
          name,
          breaker,
          connection,
          latencyMs === undefined ? undefined : latency(latencyMs),
          queuedInvalidations,
          error,
        ])
      if (output.format === 'json') await output.write(`${json({ status, tiers }, 2)}\n`)
      else if (output.format === 'csv')
        await output.write(
          csv([
            ['tier', 'breaker', 'connection', 'latencyMs', 'queuedInvalidations', 'error'],
            ...rows(Number),
          ]),
        )
      else {
        const table = output.table(
          ['TIER', 'BREAKER', 'CONNECTION', 'LATENCY', 'QUEUED', 'ERROR'],
          rows(time),
        )
        await output.write(`${output.paint(status === 'ok' ? 'green' : 'red', status)}\n${table}`)
      }
      return status === 'ok' ? 0 : 1
    }),
}
