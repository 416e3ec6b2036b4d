import { once } from 'node:events'
import { fileURLToPath } from 'node:url'
import { effort } from '../lib/compare.js'
import { median, progress, table, targetRow } from '../lib/report.js'
import { pinned } from '../lib/server.js'

const program = fileURLToPath(new URL('../servers/calls.js', import.meta.url))
const LABELS = {
  herdless: 'herdless, default key',
  template: 'herdless, key template',
  keyFunction: 'herdless, key function',
  dedupe: 'async-cache-dedupe',
  bento: 'BentoCache',
  ocache: 'ocache',
}

async function column(shape) {
  const times = Object.fromEntries(Object.keys(LABELS).map((name) => [name, []]))
  for (let start = 1; start <= effort.starts; start++) {
    progress(`functions, ${start} of ${effort.starts}`)
    const field = []
    for (const name of Object.keys(LABELS)) {
      const child = pinned(0, process.execPath, [program, name, shape], {
        stdio: ['ignore', 1, 2, 'ipc'],
      })
      await once(child, 'message')
      field.push({ name, child })
    }
    for (let turn = 0; turn < Math.min(3, effort.turns); turn++) {
      for (const { name, child } of field.reverse()) {
        child.send('go')
        times[name].push((await once(child, 'message'))[0])
      }
    }
    await Promise.all(field.map(({ child }) => child.stop()))
  }
  return Object.values(times).map((own) => {
    const ratio = median(own.map((time, turn) => times.dedupe[turn] / time))
    return { ratio, text: `${(1000 / median(own)).toFixed(2)} (${ratio.toFixed(2)}x)` }
  })
}

export default async function () {
  const [numbers, objects] = [await column('number'), await column('object')]
  const rows = Object.values(LABELS).map((label, row) => [
    label,
    numbers[row].text,
    objects[row].text,
  ])
  const targets = [
    targetRow('One number, default key', 4, numbers[0].ratio),
    targetRow('One number, key function', 3, numbers[2].ratio),
    targetRow('An object, default key', 2, objects[0].ratio),
  ]
  return [
    table(['Million hits a second', '`find(7)`', '`find({ id: 7 })`'], rows),
    table(['Against async-cache-dedupe', 'Target', 'Measured', ''], targets),
  ].join('\n\n')
}
