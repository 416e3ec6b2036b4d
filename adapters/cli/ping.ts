import { healthLines, time } from '../../src/operations/format.js'
import type { Health } from '../../src/telemetry/health.js'
import type { Command } from './command.js'
import { csv, json, type Output, OUTPUT_FLAGS, warn, withOutput } from './output.js'
import { TARGET_FLAGS, withTarget } from './target.js'

export const healthText = (health: Health, output: Output) =>
  healthLines(health)
    .map(({ title, text, isWell }) => `${title}: ${isWell ? text : output.paint('red', text)}\n`)
    .join('')

export const ping: Command = {
  summary: 'Show the health of each tier, and exit with 1 unless all are well',
  flags: { ...OUTPUT_FLAGS, ...TARGET_FLAGS },
  example: 'ping --url http://localhost:3000/_cache',
  run: (args) =>
    withOutput(args, async (output) => {
      const health = await withTarget(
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
      const { status, tiers } = health
      const rows = (latency: (ms: number) => string | number) =>
        tiers.map(({ name, breaker, connection, latencyMs, queuedInvalidations, error }) => [
          name,
          breaker,
          connection,
          latencyMs === undefined ? undefined : latency(latencyMs),
          queuedInvalidations,
          error,
        ])
      if (output.format === 'json') await output.write(`${json(health, 2)}\n`)
      else if (output.format === 'csv') {
        // A row is a tier, so what else is wrong has no place in the file.
        for (const { title, text, isWell } of healthLines(health))
          if (!isWell) warn(`${title}: ${text}.`)
        await output.write(
          csv([
            ['tier', 'breaker', 'connection', 'latencyMs', 'queuedInvalidations', 'error'],
            ...rows(Number),
          ]),
        )
      } else {
        const table = output.table(
          ['TIER', 'BREAKER', 'CONNECTION', 'LATENCY', 'QUEUED', 'ERROR'],
          rows(time),
        )
        await output.write(
          `${output.paint(status === 'ok' ? 'green' : 'red', status)}\n${table}${healthText(health, output)}`,
        )
      }
      return status === 'ok' ? 0 : 1
    }),
}
