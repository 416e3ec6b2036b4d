import { bareName, type Catalog, type Relation } from '../catalog/catalog.js'
import type { TrackSettings } from './options.js'

/** A name with a schema is ignored only if no other schema has a tracked table of that name. */
export function isIgnored({ ignore }: TrackSettings, { names, members }: Relation): boolean {
  return ignore.some((given) => {
    const table = bareName(given)
    if (!names.includes(table)) return false
    return (
      given === table ||
      members.every(([schema, name]) => name !== table || ignore.includes(`${schema}.${name}`))
    )
  })
}

/** Reports the options that do not do what they say, given what the database has. */
export function checkNames(
  settings: TrackSettings,
  catalog: Catalog,
  warn: (message: string) => void,
): void {
  for (const [name, { reads, writes }] of [...settings.functions, ...settings.triggers]) {
    for (const table of [...reads, ...writes].filter((one) => !catalog.relation(one)))
      warn(`${name} is declared to touch ${table}, and there is no such table.`)
  }
  for (const name of settings.ignore) {
    const relation = catalog.relation(bareName(name))
    if (relation && !isIgnored(settings, relation))
      warn(
        `${name} is not ignored, because it shares its tags with a table of that name in another schema.`,
      )
  }
}
