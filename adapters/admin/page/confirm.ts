import type { InvalidateResult } from '../../../src/entry/invalidation.js'
import { hasWildcard } from '../../../src/entry/url-pattern.js'
import { audience, literalStarIn, plural, whole } from '../../../src/operations/format.js'
import type { Selection } from '../../../src/operations/selection.js'
import { call, statusOf } from './api.js'
import { type Child, dialog, fill, gapsOf, h, notice } from './dom.js'
import { type Outcome, outcome } from './outcome.js'

export interface Change {
  /** What to invalidate. If undefined, the whole cache is cleared. */
  readonly targets?: { tags?: string[]; paths?: string[]; keys?: string[]; pattern?: string }
  /** What to call it, if that is not how `targets` spells it. */
  readonly name?: string
  readonly soft?: boolean
}

const SHOWN = 8

const nameOf = ({ name, targets }: Change) =>
  name ?? (targets ? Object.values(targets).flat().join(', ') : 'everything')

/** Says why an invalidation will probably do nothing. Undefined if there is no cause to think so. */
function doubtAbout({ targets }: Change, preview: Selection | undefined): string | undefined {
  if (!targets || (preview && preview.total > 0)) return undefined
  const isSure = preview?.gaps.length === 0
  const usual =
    "Check the spelling. Entries that only another process's memory holds are not counted."
  return literalStarIn(targets) ?? (isSure ? usual : undefined)
}

/** Lists what is covered now, which is often more than the one entry that was picked. */
function coverage(change: Change, preview: Selection): Child {
  const { entries, total, gaps } = preview
  const doubt = doubtAbout(change, preview)
  if (doubt) return [notice('warn', h('b', '', 'No entry matches it now. '), doubt), gapsOf(gaps)]
  const count = `${gaps.length > 0 ? 'at least ' : ''}${plural(total, 'entry', 'entries')}`
  const items = entries.map((one) =>
    h('li', '', h('code', '', one.name), ' ', h('small', '', audience(one))),
  )
  return [
    h('p', '', h('b', '', total > 0 ? `It covers ${count}.` : 'No entry was found.')),
    total > 0 &&
      h('ul', 'covered', items, total > SHOWN && h('li', '', `and ${whole(total - SHOWN)} more`)),
    gapsOf(gaps),
  ]
}

/** Resolves when the operator has answered. There is no `preview` if it failed. */
function ask(change: Change): Promise<{ isConfirmed: boolean; preview: Selection | undefined }> {
  const { targets, soft } = change
  const [kind = ''] = Object.keys(targets ?? {})
  const covered = h('div', { role: 'status' }, h('p', 'hint', 'Looking for what it covers…'))
  const yes = h(
    'button',
    { className: 'danger', disabled: true, onclick: () => box.close('yes') },
    'Yes, invalidate',
  )
  const box = dialog(
    targets ? `Invalidate by ${kind.replace(/s$/, '')}?` : 'Clear the whole cache?',
    targets && h('p', 'targets', h('code', '', nameOf(change))),
    targets?.paths?.some(hasWildcard) &&
      h('p', '', 'This path is a pattern: each * and :name stands for any run of characters.'),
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
      yes,
    ),
  )
  let preview: Selection | undefined
  call('preview', { targets, limit: SHOWN }).then(
    (found) => {
      fill(covered, coverage(change, (preview = found)))
      yes.disabled = false
    },
    (error: Error) => {
      fill(covered, notice('bad', h('b', '', 'What it covers is not known. '), error.message))
      // A purge may be urgent, so only a mistake in the request itself stands in its way.
      yes.disabled = statusOf(error) === 400
    },
  )
  return new Promise((resolve) =>
    box.addEventListener('close', () =>
      resolve({ isConfirmed: box.returnValue === 'yes', preview }),
    ),
  )
}

function outcomeOf(change: Change, result: InvalidateResult, doubt: string | undefined): Outcome {
  const { confirmed, purged } = result
  const what = nameOf(change)
  const done = change.soft ? `marked ${what} stale` : `dropped ${what}`
  const told = (tone: Outcome['tone'], title: string, text: string, isQueued = false) => ({
    tone,
    text: [h('b', '', title), ' ', text],
    isQueued,
  })
  if (!confirmed) {
    const text = `Only this process has ${done}. It reaches the others once the store is back.`
    return told('bad', 'Not confirmed.', text, true)
  }
  if (doubt) {
    const cdn = purged === undefined ? '' : ` The CDN's purge is ${purged ? 'done' : 'queued'}.`
    return told('warn', `No entry matched ${what}.`, `It was sent all the same. ${doubt}${cdn}`)
  }
  if (purged === false) {
    const text = `The app has ${done}, and the CDN's purge is still queued.`
    return told('warn', 'Not purged yet.', text, true)
  }
  return told('ok', 'Invalidated', purged ? `${what}, and purged the CDN` : what)
}

/** Asks for confirmation, invalidates, and shows the result. Resolves to false if it was cancelled. */
export async function confirmAndInvalidate(change: Change): Promise<boolean> {
  const { targets, soft = false } = change
  outcome.clear()
  const { isConfirmed, preview } = await ask(change)
  if (!isConfirmed) return false
  outcome.show({ tone: 'warn', text: `Invalidating ${nameOf(change)}…` })
  try {
    const result = await (targets ? call('invalidate', { ...targets, soft }) : call('clear'))
    outcome.show(outcomeOf(change, result, doubtAbout(change, preview)))
  } catch (error) {
    const title = h('b', '', `It is not known whether ${nameOf(change)} was invalidated. `)
    outcome.show({ tone: 'bad', text: [title, (error as Error).message] })
  }
  return true
}
