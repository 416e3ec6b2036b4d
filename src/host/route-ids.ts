import { randomUUID } from 'node:crypto'
import { digest } from '../entry/digest.js'
import type { Layer, RoutedRequest } from './express.js'
import { type Branch, linksOf, PLAIN_PATH, probe } from './route-tree.js'

/**
 * Names the last handlers of one mount's routes. Two routes may have one path, with a guard that
 * chooses between them, and closures from one factory have the same source text. So a handler is known
 * by its position in the app's tree of routers, which is the same in every process.
 */
export class RouteIds {
  readonly #ids = new WeakMap<Layer, string>()
  readonly #taken = new Set<string>()

  /** `layer` is of the request's route, and `appAtMount` is the app in which the mount saw it. */
  of(layer: Layer, incoming: RoutedRequest, appAtMount: object | undefined): string {
    let id = this.#ids.get(layer)
    if (id !== undefined) return id
    id = sharedId(layer, incoming, appAtMount)
    // An id that no other process has costs some hits, where a wrong one would leak a page.
    if (id === undefined || this.#taken.has(id)) id = digest(randomUUID()).slice(0, 16)
    else this.#taken.add(id)
    this.#ids.set(layer, id)
    return id
  }
}

function sharedId(layer: Layer, incoming: RoutedRequest, appAtMount: Branch | undefined) {
  const { route, app } = incoming as { route?: Branch; app?: Branch }
  if (!route || !app || !appAtMount) return undefined
  let root = appAtMount
  while (root.parent) root = root.parent
  const positions = new Map<Branch, string>()
  addTree(positions, root, '')
  if (!positions.has(route)) addMountedApp(positions, app)
  const position = positions.get(route)
  if (position === undefined) return undefined
  // A deploy can move another route of the same path into this position. The positions of all such
  // routes show that one was added or removed, and the source text that two have changed places.
  const path = String(route.path)
  const rivals = [...positions].filter(([one]) => String(one.path) === path).map(([, at]) => at)
  const layers = route.stack as Layer[]
  const sources = layers.map(({ handle }) => Function.prototype.toString.call(handle))
  return digest(JSON.stringify([path, position, layers.indexOf(layer), rivals, sources])).slice(
    0,
    16,
  )
}

function addTree(positions: Map<Branch, string>, branch: Branch, position: string): void {
  if (positions.has(branch)) return
  positions.set(branch, position)
  for (const [at, { route, handle }] of linksOf(branch).entries())
    addTree(positions, route ?? handle, `${position}/${at}`)
}

/**
 * `app.use` hides an app in a closure, so only the app's mount path shows which of its parent's
 * layers holds it. If several could, the app gets no position.
 */
function addMountedApp(positions: Map<Branch, string>, app: Branch): void {
  const { parent, mountpath } = app
  if (!parent || positions.has(app)) return
  addMountedApp(positions, parent)
  const above = positions.get(parent)
  const links = linksOf(parent)
  const isPlain = typeof mountpath === 'string' && PLAIN_PATH.test(mountpath)
  const [holder, another] = links.filter(
    (link) => link.name === 'mounted_app' && (!isPlain || probe(link, mountpath)),
  )
  if (above !== undefined && holder && !another)
    addTree(positions, app, `${above}/${links.indexOf(holder)}`)
}
