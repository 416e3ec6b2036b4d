import { inspect } from 'node:util'
import { isRecord } from '../options/check.js'
import { trackingCookies, trackingParams } from '../rules/tracking.js'
import type { MountNote } from '../telemetry/route-notes.js'

// Writes rules as source text. A function cannot be shown, since it may hold a secret. So a name
// stands in for it, which fails at once if it is pasted as it is.

/** A rule's options as JSON, with `null` for a function. */
export type Options = Readonly<Record<string, unknown>>

const EXPORTED = Object.entries({ trackingCookies, trackingParams })

export const union = (a: unknown, b: readonly unknown[]) => [
  ...new Set([...(a === undefined ? [] : [a].flat()), ...b]),
]

function listText(list: readonly unknown[], standIn: string): string {
  const [name, exported = []] =
    EXPORTED.find(([, all]) => all.every((one) => list.includes(one))) ?? []
  const own = list
    .filter((one) => !exported.includes(one as string))
    .map((one) => literal(one, standIn))
  if (name && own.length === 0) return name
  return `[${[...own, ...(name ? [`...${name}`] : [])].join(', ')}]`
}

function literal(value: unknown, standIn = ''): string {
  if (value === null) return standIn
  if (Array.isArray(value)) return listText(value, standIn)
  if (isRecord(value)) return ruleText(value)
  return inspect(value, { breakLength: Infinity, maxStringLength: null })
}

function fieldsOf(options: Options): string[] {
  return Object.entries(options)
    .filter(([, value]) => value !== undefined)
    .map(([name, value]) => {
      if (name === 'cache') return name
      const standIn = `your${name.charAt(0).toUpperCase()}${name.slice(1)}`
      return `${name}: ${literal(value, standIn)}`
    })
}

export function ruleText(options: Options): string {
  // A classifier comes from graphqlRule(), whose other fields are not the user's to write.
  const { safe, ...rest } = options
  const fields =
    safe === null ? ['...graphqlRule(yourOptions)', ...fieldsOf(rest)] : fieldsOf(options)
  return fields.length === 0 ? '{}' : `{ ${fields.join(', ')} }`
}

/** What is left to print of a rule, once its `changes` are laid over it. */
export const changed = (own: Options, changes: Options): Options =>
  own.safe === null ? { safe: null, ...changes } : { ...own, ...changes }

export const routeText = (name: string, rule: Options | false) =>
  `${literal(name)}: ${rule && ruleText(rule)},`

export const optionLines = (options: Options) => fieldsOf(options).map((field) => `${field},`)

const comment = (text: string) => `// ${text.replace(/\s+/g, ' ')}`

/** The lines that are commented out, and their reasons, by where they belong. */
export interface Optional {
  readonly defaults: string[]
  readonly routes: string[]
}

/**
 * The whole argument of `httpCache()`, with each note as a comment. An optional line comes after the
 * one that it would replace, so that it wins once it is uncommented.
 */
export function configText(
  { routes, ...defaults }: MountNote,
  notes: readonly string[],
  optional: Optional,
): string {
  const rules = Object.entries((routes ?? {}) as Record<string, Options | false>)
  const inRoutes = [
    ...rules.map(([name, rule]) => routeText(name, rule)),
    ...optional.routes.map(comment),
  ]
  const lines = [
    ...optionLines(defaults),
    ...optional.defaults.map(comment),
    ...(inRoutes.length > 0 ? ['routes: {', ...inRoutes.map((line) => `  ${line}`), '},'] : []),
  ]
  const body = lines.map((line) => `  ${line}\n`).join('')
  const imports = EXPORTED.map(([name]) => name).filter((name) => body.includes(name))
  const comments = [
    ...notes,
    ...(imports.length > 0 ? [`Import ${imports.join(' and ')} from 'herdless'.`] : []),
  ]
  return `{\n${comments.map((note) => `  ${comment(note)}\n`).join('')}${body}}`
}
