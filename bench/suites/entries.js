import { app, compare, effort, ratio } from '../lib/compare.js'
import { median, table, targetRow, whole } from '../lib/report.js'
import { spread } from '../lib/scenarios.js'

export default async function () {
  // The large cache is filled first, so that the small one does not idle meanwhile.
  const sizes = { many: effort.isSmoke ? 2000 : 100_000, few: 1000 }
  const contenders = Object.fromEntries(
    Object.entries(sizes).map(([name, entries]) => [name, app('front', { entries })]),
  )
  const { many, few } = await compare('entries', contenders, spread(2000))
  const cost = ({ micros }) => `${whole(median(micros))} µs`
  const [title, ...verdict] = targetRow('Front mount, warm entries', 0.9, ratio(many, few))
  const head = [sizes.many, sizes.few].map((count) => `${whole(count)} entries`)
  return table(
    ['A 2 KB hit', ...head, 'Target', 'Measured', ''],
    [[title, cost(many), cost(few), ...verdict]],
  )
}
