import type { ProcessReport } from '../engine/process-report.js'
import {
  type Clue,
  type Finding,
  type RouteNote,
  type RuleNote,
  type Writer,
  writerNamed,
} from '../telemetry/route-notes.js'
import { grouped } from '../telemetry/stats/tally.js'

const total = <Item>(items: readonly Item[], of: (item: Item) => number) =>
  items.reduce((sum, item) => sum + of(item), 0)

const mostFirst = (a: { count: number }, b: { count: number }) => b.count - a.count

/** The notes of all processes, added up by route. */
export class Evidence {
  readonly #byRoute = new Map<string | undefined, RouteNote[]>()

  constructor(reports: readonly ProcessReport[]) {
    for (const note of reports.flatMap(({ notes = [] }) => notes))
      this.#byRoute.set(note.route, [...this.#of(note.route), note])
  }

  /** During a deploy the processes may differ, and then a rule that is still in shadow mode counts. */
  rule(route: string | undefined): RuleNote | undefined {
    const rules = this.#of(route).flatMap(({ rule }) => rule ?? [])
    return rules.find(({ mode }) => mode === 'shadow') ?? rules[0]
  }

  pending(route: string | undefined): number {
    return total(this.#of(route), ({ pending }) => pending)
  }

  /** One caller may have reached several processes, so this is the most that any of them has seen. */
  alike(route: string | undefined): number {
    return Math.max(0, ...this.#of(route).map(({ alike = 0 }) => alike))
  }

  /** The routes that have a clue of this kind. */
  routesWith(kind: string): string[] {
    const routes = [...this.#byRoute.keys()].filter((route) => this.count(route, kind) > 0)
    return routes.map((route) => route ?? '*').sort()
  }

  /** Write routes that explain all the stale answers. Where none is singled out, all that ran count. */
  writers(route: string | undefined): Writer[] {
    const found = new Set<string>()
    const lists = this.#of(route).flatMap(({ suspects = [] }) => suspects)
    for (const list of lists.sort((a, b) => a.length - b.length))
      if (!list.some((name) => found.has(name))) for (const name of list) found.add(name)
    return [...found].sort().map(writerNamed)
  }

  count(route: string | undefined, kind: string, names?: readonly string[]): number {
    const clues = this.clues(route, kind).filter(({ name }) => names?.includes(name) ?? true)
    return total(clues, ({ count }) => count)
  }

  /** The most frequent first. */
  clues(route: string | undefined, kind: string): Pick<Clue, 'name' | 'count' | 'ms'>[] {
    const all = this.#of(route).flatMap(({ clues }) => clues.filter((one) => one.kind === kind))
    const merge = (group: Clue[], name: string) => ({
      name,
      count: total(group, ({ count }) => count),
      ms: total(group, ({ ms }) => ms),
    })
    return Object.values(grouped(all, ({ name }) => name, merge)).sort(mostFirst)
  }

  names(route: string | undefined, kind: string): string[] {
    return this.clues(route, kind).map(({ name }) => name)
  }

  /** A guess about some parts is left out once another finding has settled what they are. */
  findings(route: string | undefined): Finding[] {
    const merge = (group: Finding[]): Finding => ({
      ...group.reduce((a, b) => (b.at > a.at ? b : a)),
      certain: group.some(({ certain }) => certain),
      count: total(group, ({ count }) => count),
    })
    const all = this.#of(route).flatMap(({ findings }) => findings)
    const merged = Object.values(
      grouped(all, (one) => `${one.kind} ${one.differences.join()}`, merge),
    )
    const isSettled = (part: string, { kind }: Finding) =>
      merged.some((one) => one.certain && one.kind !== kind && one.differences.includes(part))
    // A possible leak is never hidden.
    const stands = (one: Finding) =>
      one.certain || one.kind === 'caller' || !one.differences.every((part) => isSettled(part, one))
    const ofKind = (group: Finding[]): Finding => ({
      ...merge(group),
      differences: [...new Set(group.flatMap(({ differences }) => differences))].sort(),
    })
    const byKind = grouped(merged.filter(stands), (one) => `${one.kind} ${one.certain}`, ofKind)
    return Object.values(byKind).sort(mostFirst)
  }

  #of(route: string | undefined): readonly RouteNote[] {
    return this.#byRoute.get(route) ?? []
  }
}
