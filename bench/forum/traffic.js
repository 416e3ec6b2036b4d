import { seeded } from '../../test/support/random.js'
import { zipf } from '../lib/zipf.js'
import { COMMENTS, hasFirstLike, PAGE_SIZE, POSTS, USERS } from './schema.js'

/** How many of each 100 writes are of each sort. */
const WRITES = {
  comment: 20,
  like: 20,
  view: 20,
  seen: 15,
  unlike: 5,
  publish: 5,
  edit: 5,
  signUp: 3,
  deleteComment: 3,
  rename: 2,
  deletePost: 2,
}
const WRITE_SHARE = 0.05

/**
 * Returns the same requests on every call, as rounds of some `reads` and then one `write`. It
 * follows which rows exist, so that every write changes something.
 */
export function traffic(requests) {
  const random = seeded(1)
  const [postRank, userRank] = [zipf(POSTS, 12_345), zipf(USERS, 67_891)]
  const pageRank = zipf(POSTS / PAGE_SIZE, 23_456)
  // The newest post is the most popular one.
  const posts = Array.from({ length: POSTS }, (_, at) => POSTS - at)
  let comments = Array.from({ length: COMMENTS }, (_, at) => ({
    id: at + 1,
    post_id: 1 + ((at + 1) % POSTS),
  }))
  let likes = []
  let [lastUser, lastPost, lastComment, texts] = [USERS, POSTS, COMMENTS, 0]
  const post = () => posts[postRank() % posts.length]
  const user = () => 1 + userRank()
  const text = () => `Text ${++texts}`
  const takeFrom = (list) => list.splice(random.below(list.length), 1)[0]

  const writes = {
    comment() {
      const post_id = post()
      comments.push({ id: ++lastComment, post_id })
      return ['POST', '/comments', { post_id, user_id: user(), body: text() }]
    },
    like() {
      const like = { user_id: user(), post_id: post() }
      const isSame = (one) => one.user_id === like.user_id && one.post_id === like.post_id
      if (likes.some(isSame) || hasFirstLike(like)) return writes.like()
      likes.push(like)
      return ['POST', '/likes', like]
    },
    unlike: () => (likes.length > 0 ? ['DELETE', '/likes', takeFrom(likes)] : writes.like()),
    view: () => ['POST', `/posts/post-${post()}/views`],
    seen: () => ['POST', `/users/${user()}/seen`],
    publish() {
      posts.unshift(++lastPost)
      const slug = `post-${lastPost}`
      return ['POST', '/posts', { user_id: user(), slug, title: text(), body: text() }]
    },
    edit: () => ['PATCH', `/posts/post-${post()}`, { title: text(), body: text() }],
    signUp: () => ['POST', '/users', { email: `${++lastUser}@example.com`, name: text() }],
    rename: () => ['PATCH', `/users/${user()}`, { name: text() }],
    deleteComment: () => ['DELETE', `/comments/${takeFrom(comments).id}`],
    deletePost() {
      const id = takeFrom(posts)
      comments = comments.filter((one) => one.post_id !== id)
      likes = likes.filter((one) => one.post_id !== id)
      return ['DELETE', `/posts/${id}`]
    },
  }
  function read() {
    const draw = random.next()
    if (draw < 0.65) return `/posts/post-${post()}`
    return draw < 0.8 ? `/users/${user()}` : `/posts?page=${1 + pageRank()}`
  }

  const rounds = []
  let [reads, deck] = [[], []]
  for (let sent = 0; sent < requests; sent++) {
    if (!random.chance(WRITE_SHARE)) {
      reads.push(read())
      continue
    }
    // Dealing from a deck gives even the rare sorts their share of a short run.
    if (deck.length === 0)
      deck = Object.entries(WRITES).flatMap(([sort, count]) => Array(count).fill(sort))
    rounds.push({ reads, write: writes[takeFrom(deck)]() })
    reads = []
  }
  return [...rounds, { reads }]
}
