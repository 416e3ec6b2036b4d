import type { Engine } from '../engine/engine.js'
import type { Entry } from '../entry/entry.js'
import type { RouteNote } from '../telemetry/route-notes.js'
import { isPrivate, isShadow, isSplitByCaller } from './describe.js'
import { gather } from './overview.js'

/**
 * Why an entry's content is not shown: it belongs to one `user`, its route was seen to differ by
 * `caller`, or it is a shadow entry whose route is `unproven` and may yet turn out to do so.
 */
export type Hidden = 'user' | 'caller' | 'unproven'

function isInDoubt(notes: readonly RouteNote[]): boolean {
  const rules = notes.flatMap(({ rule }) => rule ?? [])
  const findings = notes.flatMap((note) => note.findings)
  const hasMatchedOthers = notes.some(({ clues }) =>
    clues.some(({ kind }) => kind === 'other-caller'),
  )
  return (
    rules.length === 0 ||
    notes.some(({ pending }) => pending > 0) ||
    // A random part, or a difference whose kind is a guess, can hide one between callers.
    findings.some(({ kind, certain }) => kind !== 'stale' || !certain) ||
    (rules.some(({ shared }) => shared) && !hasMatchedOthers)
  )
}

/**
 * Returns a test of whose content may be shown. A rule that is wrong stores one user's page as
 * everybody's, so the test also goes by what the comparisons in all processes have found.
 */
export async function privacyOf(engine: Engine): Promise<(entry: Entry) => Hidden | undefined> {
  const { reports, silent, cutOff } = await gather(engine, {})
  const byRoute = new Map<string | undefined, RouteNote[]>()
  for (const note of reports.flatMap(({ notes = [] }) => notes))
    if (!byRoute.get(note.route)?.push(note)) byRoute.set(note.route, [note])

  return (entry) => {
    if (isPrivate(entry)) return 'user'
    if (isSplitByCaller(entry)) return 'caller'
    const notes = byRoute.get(entry.source.route) ?? []
    if (notes.some(({ findings }) => findings.some(({ kind }) => kind === 'caller')))
      return 'caller'
    return isShadow(entry) && (silent > 0 || cutOff || isInDoubt(notes)) ? 'unproven' : undefined
  }
}
