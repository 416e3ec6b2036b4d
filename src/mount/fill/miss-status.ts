import { cacheStatus, type Disposition } from '../../http/cache-status.js'
import { combined } from '../../http/fields.js'
import type { Head } from '../../http/head.js'
import { setStatus } from '../respond/headers.js'

/** The `Cache-Status` of a miss, which may have to be corrected until its head is final. */
export class MissStatus {
  #written: string | undefined

  write(head: Head, disposition: Disposition): void {
    const current = combined(head.get('cache-status'))
    const own = cacheStatus(disposition)
    if (this.#written === undefined) setStatus(head, current, own)
    // An outer layer may have added to the header, or removed it.
    else if (own !== this.#written && current?.includes(this.#written)) {
      const at = current.lastIndexOf(this.#written)
      head.set(
        'Cache-Status',
        current.slice(0, at) + own + current.slice(at + this.#written.length),
      )
    }
    this.#written = own
  }
}
