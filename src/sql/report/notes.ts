import type { RunScope } from '../../dependencies/scope.js'
import type { Read } from '../session/reader.js'

/** What the tracking notes about one run, beside its tags. */
export class Notes {
  /** A function or a sequence by which a result changes with no write. */
  drift: string | undefined
  /** The settings that it read under, and that may differ for the next caller. */
  settings: Map<string, string> | undefined
  /** Each role and database that it read as. */
  readonly logins: string[] = []
  /** What it and its values have read. */
  readonly lent: Read[] = []
}

export const notesOf = (scope: RunScope) => (scope.sql ??= new Notes()) as Notes
