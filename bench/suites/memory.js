import { execFileSync } from 'node:child_process'
import { fileURLToPath } from 'node:url'
import { progress, table } from '../lib/report.js'

const MIB = 2 ** 20
const LIMIT = 32 * MIB
const program = fileURLToPath(new URL('../servers/filled.js', import.meta.url))

export default function () {
  const rows = [
    [10, 50_000],
    [2000, 30_000],
    [100_000, 2000],
  ].map(([bytes, count]) => {
    progress(`memory: ${count} bodies of ${bytes} bytes`)
    const held = Number(
      execFileSync(process.execPath, ['--expose-gc', program, LIMIT, bytes, count]),
    )
    const number = (value) => value.toLocaleString('en')
    return [
      number(bytes),
      number(count),
      `${(held / MIB).toFixed(1)} MiB`,
      (held / LIMIT).toFixed(2),
    ]
  })
  return table(['Bytes in a body', 'URLs', 'Heap and buffers', 'Of the 32 MiB limit'], rows)
}
