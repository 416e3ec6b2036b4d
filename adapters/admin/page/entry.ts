import type { EntryInfo } from '../../../src/operations/describe.js'
import {
  audience,
  freshness,
  listed,
  size,
  tableReads,
  time,
  whole,
} from '../../../src/operations/format.js'
import type { Hidden } from '../../../src/operations/privacy.js'
import { call } from './api.js'
import type { Change } from './confirm.js'
import { badge, type Child, dialog, empty, facts, h, LEFT, notice, prose } from './dom.js'
import { show } from './view.js'

/** What finds an entry again. It goes in the address, so it has nothing of the content. */
export type Picked = Pick<EntryInfo, 'id' | 'tier' | 'name'> & { readonly kind: string }

const WHY_HIDDEN: Record<Hidden, string> = {
  user: 'It belongs to one user',
  caller: 'Its route differs by caller',
  unproven: 'Shadow mode has not ruled out that it differs by caller',
}

export const tagsOf = ({ tags }: EntryInfo, most = Infinity) => [
  tags.slice(0, most).map((tag) => [badge(tag, 'tag'), ' ']),
  tags.length > most && h('small', '', `and ${whole(tags.length - most)} more`),
]

async function detailOf({ id, tier, name }: Picked): Promise<Child> {
  const entry = await call('entry', { id, tier, name })
  if (!entry) return empty('It has expired or been invalidated since.')
  const { content, hidden = 'user' } = entry
  return [
    facts([
      ['For', audience(entry) || undefined],
      ['Key', entry.key],
      ['Route', entry.route],
      ['Status', entry.status],
      ['Age', `${time(entry.ageMs)}, ${freshness(entry.freshMs)}, kept for ${time(entry.keptMs)}`],
      ['Size', `${size(entry.bytes)} in ${entry.tier}`],
      ['Tags', entry.tags.length > 0 ? tagsOf(entry) : undefined],
      ['Values used', listed(entry.dependsOn.values) || undefined],
      ['Tables read', tableReads(entry.dependsOn.tables) || undefined],
      ...(content?.headers ?? []),
    ]),
    !content &&
      notice(
        'warn',
        prose(`${WHY_HIDDEN[hidden]}, so its content is hidden. \`showPrivate\` would show it.`),
      ),
    content &&
      (content.text === undefined
        ? empty('Its content is not text.')
        : [
            h('pre', '', content.text),
            content.truncated && empty('Only its first 64 KiB are shown.'),
          ]),
  ]
}

function changeFor({ kind, name }: Picked): Change {
  if (kind === 'value') return { targets: { keys: [name] } }
  const path = name.replace(/\?.*/s, '')
  // A path is decoded before it is compared, so escaping these keeps it from being a pattern.
  return { name: path, targets: { paths: [path.replaceAll(':', '%3A').replaceAll('*', '%2A')] } }
}

/** Shows one entry. When it closes, `onClose` gets the invalidation that was asked for, if any. */
export function openEntry(entry: Picked, onClose: (change: Change | undefined) => void): void {
  const body = h('div', '')
  const actions = h(
    'div',
    'actions',
    h('button', { autofocus: true, onclick: () => box.close() }, 'Close'),
    h('button', { className: 'danger', onclick: () => box.close('invalidate') }, 'Invalidate'),
  )
  const box = dialog(entry.name, body, actions)
  box.addEventListener('close', () => {
    if (box.returnValue !== LEFT)
      onClose(box.returnValue === 'invalidate' ? changeFor(entry) : undefined)
  })
  void show(body, () => detailOf(entry))
}
