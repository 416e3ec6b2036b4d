import { readFileSync, writeFileSync } from 'node:fs'
import { cpus } from 'node:os'
import { format, resolveConfig } from 'prettier'

export const median = (values) => values.toSorted((a, b) => a - b)[values.length >> 1]

export const percentile = (values, share) =>
  values.toSorted((a, b) => a - b)[Math.ceil(share * values.length) - 1]

export const whole = (value) => Math.round(value).toLocaleString('en')

export function table(head, rows) {
  return [head, head.map(() => '---'), ...rows].map((row) => `| ${row.join(' | ')} |`).join('\n')
}

/** A row that says whether a figure meets its target. A cost has to be at most that. */
export function targetRow(title, goal, figure, { isCost = false, unit = 'x' } = {}) {
  const reached = Number(figure.toFixed(unit === 'x' ? 2 : 0))
  const shown = unit === 'x' ? reached.toFixed(2) : reached.toLocaleString('en')
  const isMet = isCost ? reached <= goal : reached >= goal
  return [title, goal.toLocaleString('en') + unit, shown + unit, isMet ? 'Met' : '**Missed**']
}

export function progress(line) {
  process.stderr.write(process.stderr.isTTY ? `\r\x1b[K${line}` : `${line}\n`)
}

/** Replaces one suite's figures in the docs. With a `command` of null, no source is named. */
export async function publish(
  suite,
  markdown,
  { page: name = 'docs/internals/benchmarks.md', command = `npm run bench -- ${suite}` } = {},
) {
  const page = new URL(`../../${name}`, import.meta.url)
  const [start, end] = [`<!-- ${suite} -->`, `<!-- /${suite} -->`]
  const old = readFileSync(page, 'utf8')
  if (!old.includes(start)) throw new Error(`${name} has no ${start}`)
  const machine = `Node ${process.versions.node}, ${cpus().length} cores of ${cpus()[0].model.trim()}`
  const source = command ? `From \`${command}\` on ${machine}.` : ''
  const head = old.slice(0, old.indexOf(start) + start.length)
  const text = `${head}\n\n${markdown}\n\n${source}\n\n${old.slice(old.indexOf(end))}`
  writeFileSync(page, await format(text, { ...(await resolveConfig(page)), parser: 'markdown' }))
}

export async function timed(work) {
  const started = performance.now()
  await work()
  return performance.now() - started
}
