import { DataSource, EntitySchema } from 'typeorm'
import { later } from '../../../../test/support/cleanup.js'
import { PAGE_SIZE } from '../../schema.js'

const [int, text] = [{ type: 'int' }, { type: 'text' }]
const common = {
  id: { ...int, primary: true, generated: true },
  created_at: { type: 'datetime', createDate: true },
  updated_at: { type: 'datetime', updateDate: true },
}
const toOne = (target, name) => ({ type: 'many-to-one', target, joinColumn: { name } })
const toMany = (target, inverseSide) => ({ type: 'one-to-many', target, inverseSide })
const entities = [
  {
    name: 'users',
    columns: {
      ...common,
      email: text,
      name: text,
      bio: { ...text, nullable: true },
      last_seen: { type: 'datetime', nullable: true },
    },
    relations: { posts: toMany('posts', 'author') },
  },
  {
    name: 'posts',
    columns: {
      ...common,
      user_id: int,
      slug: text,
      title: text,
      body: text,
      views: { ...int, default: 0 },
      comment_count: {
        ...int,
        virtualProperty: true,
        select: false,
        query: (post) => `SELECT count(*) FROM comments WHERE post_id = ${post}.id`,
      },
    },
    relations: { author: toOne('users', 'user_id'), comments: toMany('comments', 'post') },
  },
  {
    name: 'comments',
    columns: { ...common, post_id: int, user_id: int, body: text },
    relations: { author: toOne('users', 'user_id'), post: toOne('posts', 'post_id') },
  },
  {
    name: 'likes',
    columns: { user_id: { ...int, primary: true }, post_id: { ...int, primary: true } },
  },
].map((options) => new EntitySchema(options))

const author = { id: true, name: true }
const summary = { id: true, slug: true, title: true, created_at: true }
const newestFirst = { created_at: 'DESC', id: 'DESC' }

export default async function (url) {
  const source = await new DataSource({ type: 'mysql', url, entities }).initialize()
  later(() => source.destroy())
  const [users, posts, comments, likes] = entities.map((entity) => source.getRepository(entity))
  return {
    async post(slug) {
      const post = await posts
        .createQueryBuilder('post')
        .leftJoin('post.author', 'author')
        .leftJoinAndSelect('post.comments', 'comment')
        .leftJoin('comment.author', 'commenter')
        .addSelect(['author.id', 'author.name', 'commenter.id', 'commenter.name'])
        .where({ slug })
        .orderBy({ 'comment.created_at': 'ASC', 'comment.id': 'ASC' })
        .getOne()
      return { ...post, likes: await likes.countBy({ post_id: post.id }) }
    },
    profile: (id) =>
      users.findOne({
        where: { id },
        select: { id: true, name: true, bio: true, created_at: true, posts: summary },
        relations: { posts: true },
        order: { posts: newestFirst },
      }),
    async list(page) {
      const [found, total] = await posts.findAndCount({
        select: { ...summary, comment_count: true, author },
        relations: { author: true },
        order: newestFirst,
        take: PAGE_SIZE,
        skip: (page - 1) * PAGE_SIZE,
      })
      return { posts: found, total }
    },
    signUp: (user) => users.save(user),
    rename: async (id, name) => users.save(users.merge(await users.findOneBy({ id }), { name })),
    seen: (id) => users.update(id, { last_seen: new Date() }),
    publish: (post) => posts.save(post),
    edit: async (slug, changes) =>
      posts.save(posts.merge(await posts.findOneBy({ slug }), changes)),
    view: (slug) => posts.increment({ slug }, 'views', 1),
    deletePost: async (id) => posts.remove(await posts.findOneBy({ id })),
    comment: (comment) => comments.save(comment),
    deleteComment: (id) => comments.delete(id),
    like: (like) => likes.save(like),
    unlike: (like) => likes.delete(like),
  }
}
