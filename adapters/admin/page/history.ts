import { listed, time } from '../../../src/operations/format.js'
import { call } from './api.js'
import { badge, type Child, form, h, notice, panel, select, table } from './dom.js'
import { show, type View } from './view.js'

const CAUSES = {
  '': 'Any cause',
  write: 'Write requests',
  sql: 'Tracked SQL',
  watch: 'Watched tables',
  value: 'Values set or deleted',
  code: 'Calls in code',
  dashboard: 'The dashboard',
  command: 'The command',
  api: 'The admin API',
}

export function historyView(): View {
  const results = h('div', 'results')
  const cause = select('Cause', CAUSES, () => void search())
  const input = h('input', {
    type: 'search',
    ariaLabel: 'Tag, path or key',
    placeholder: 'A tag, path or key',
  })

  async function find(): Promise<Child> {
    const options = { target: input.value.trim() || undefined, cause: cause.value || undefined }
    const { items, silent, cutOff } = await call('history', options)
    return [
      table(
        items,
        [
          [
            'When',
            (one) =>
              h(
                'time',
                { dateTime: one.time },
                new Date(one.time).toLocaleString(),
                ' ',
                h('small', '', `${time(one.agoMs)} ago`),
              ),
          ],
          [
            'What',
            ({ targets, soft, purge }) => [
              listed(targets),
              soft && [' ', badge('soft', 'stale')],
              purge && [' ', badge(`CDN purge ${purge}`, purge === 'done' ? 'tag' : 'stale')],
            ],
            'wide',
          ],
          ['Cause', (one) => [badge(one.cause, 'tag'), ' ', one.detail]],
          ['Process', ({ process }) => process],
        ],
        'No live process remembers such an invalidation.',
      ),
      (silent > 0 || cutOff) &&
        notice('warn', 'Some processes did not answer, so there may be more.'),
    ]
  }
  const search = () => show(results, find)
  const controls = form(search, cause, input, h('button', 'primary', 'Search'))
  return { element: panel('Recent invalidations', controls, results), open: () => void search() }
}
