import { audience, plural, whole } from '../../../src/operations/format.js'
import { call } from './api.js'
import { type Child, dialog, h, notice } from './dom.js'
import { show } from './view.js'

export interface Change {
  /** What to invalidate. If undefined, the whole cache is cleared. */
  readonly targets?: { tags?: string[]; paths?: string[]; keys?: string[]; pattern?: string }
  readonly soft?: boolean
}

const SHOWN = 8

/** Lists what is covered now, which is often more than the one entry that was picked. */
async function coverage(targets: Change['targets']): Promise<Child> {
  const { entries, total, gaps } = await call('preview', { targets, limit: SHOWN })
  const count = `${gaps.length > 0 ? 'at least ' : ''}${plural(total, 'entry', 'entries')}`
  const items = entries.map((one) =>
    h('li', '', h('code', '', one.name), ' ', h('small', '', audience(one))),
  )
  return [
    h(
      'p',
      '',
      total === 0 && gaps.length === 0
        ? 'No entry here matches it now.'
        : h('b', '', `It covers ${count}.`),
    ),
    total > 0 &&
      h('ul', 'covered', items, total > SHOWN && h('li', '', `and ${whole(total - SHOWN)} more`)),
  ]
}

/**
 * Asks for confirmation, invalidates, and returns a notice of the result (undefined if cancelled).
 */
export async function confirmAndInvalidate({ targets, soft = false }: Change): Promise<Child> {
  const [kind = '', given = []] = Object.entries(targets ?? {})[0] ?? []
  const names = [given].flat()
  const covered = h('div', '')
  void show(covered, () => coverage(targets))
  const isConfirmed = await new Promise((resolve) => {
    const box = dialog(
      targets ? `Invalidate by ${kind.replace(/s$/, '')}?` : 'Clear the whole cache?',
      h(
        'ul',
        'targets',
        names.map((name) => h('li', '', h('code', '', name))),
      ),
      (kind === 'paths' || kind === 'pattern') &&
        h('p', '', 'A path covers all its queries, hosts, users and variants.'),
      covered,
      h(
        'p',
        '',
        soft
          ? 'Entries turn stale, and are served while their stale windows last.'
          : 'Entries are dropped in every process, and the next requests run their handlers.',
      ),
      h(
        'div',
        'actions',
        h('button', { autofocus: true, onclick: () => box.close() }, 'Cancel'),
        h('button', { className: 'danger', onclick: () => box.close('yes') }, 'Yes, invalidate'),
      ),
    )
    box.addEventListener('close', () => resolve(box.returnValue === 'yes'))
  })
  if (!isConfirmed) return undefined
  const { confirmed, purged } = await (targets
    ? call('invalidate', { ...targets, soft })
    : call('clear'))
  const what = targets ? names.join(', ') : 'everything'
  if (confirmed && purged === false)
    return notice(
      'warn',
      h('b', '', 'Not purged yet. '),
      `The app has dropped ${what}, and the CDN's purge is still queued.`,
    )
  return confirmed
    ? notice('ok', h('b', '', 'Invalidated '), what, purged && ', and purged the CDN')
    : notice(
        'bad',
        h('b', '', 'Not confirmed. '),
        `Only this process has dropped ${what}. It reaches the others once the store is back.`,
      )
}
