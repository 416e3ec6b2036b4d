import { execFileSync } from 'node:child_process'
import { fileURLToPath } from 'node:url'
import { VALUES } from '../lib/payload.js'
import { progress, table } from '../lib/report.js'

const MIB = 2 ** 20
const LIMIT = 32 * MIB
const number = (value) => value.toLocaleString('en')

function row(title, name, content, count) {
  progress(`memory: ${title}`)
  const program = fileURLToPath(new URL(`../servers/${name}.js`, import.meta.url))
  const held = Number(
    execFileSync(process.execPath, ['--expose-gc', program, LIMIT, content, count]),
  )
  return [title, number(count), `${(held / MIB).toFixed(1)} MiB`, (held / LIMIT).toFixed(2)]
}

export default function () {
  const responses = [
    [10, 50_000],
    [2000, 30_000],
    [100_000, 2000],
  ].map(([bytes, count]) => row(`Responses of ${number(bytes)} bytes`, 'filled', bytes, count))
  const values = Object.keys(VALUES).map((kind) =>
    row(`Values: ${kind.toLowerCase()}`, 'valued', kind, kind === 'One record' ? 60_000 : 15_000),
  )
  return table(
    ['Entries', 'Keys', 'Heap and buffers', 'Of the 32 MiB limit'],
    [...responses, ...values],
  )
}
