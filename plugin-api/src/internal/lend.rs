//! How an argument that is a reference crosses: as a loan if it can, and otherwise as a copy.
//!
//! In the payload a loan is its position among the call's loans, as a `u8`. A copy of plain data is a
//! list. After the result of a call comes the new copy of each `&mut` argument that was not lent.

use std::borrow::Cow;
use std::fmt;
use std::marker::PhantomData;
use std::ops::{Deref, DerefMut};

use plugyard_abi::lane::{Borrowed, Loan};
use plugyard_protocol::{PLAIN_DATA, Tracer};
use serde::de;
use serde::{Deserialize, Deserializer, Serialize, Serializer};

use super::{Decoder, Encoder, PayloadError, Shape};
use crate::Plain;

type Result<T = ()> = std::result::Result<T, PayloadError>;

/// What a loan leads to: one plain value, or a slice of them.
#[diagnostic::on_unimplemented(
    message = "`{Self}` is not plain data, so it cannot be lent",
    note = "only numbers, arrays of them, and structs that derive `Plain` can be `&mut` in a contract",
    note = "any other argument crosses as a copy: take it by value, and return the new one"
)]
pub trait Data: 'static {
    /// The plain type.
    type Item: Plain;
    /// As [`Plain::layout`].
    fn layout() -> String;
    /// It as a slice.
    fn items(&self) -> &[Self::Item];
    /// The same, mutably.
    fn items_mut(&mut self) -> &mut [Self::Item];
    /// `None` if there are not as many as it has.
    fn of(items: &[Self::Item]) -> Option<&Self>;
    /// The same, mutably.
    fn of_mut(items: &mut [Self::Item]) -> Option<&mut Self>;
}

#[diagnostic::do_not_recommend]
impl<T: Plain> Data for [T] {
    type Item = T;

    fn layout() -> String {
        format!("[{}]", T::layout())
    }

    fn items(&self) -> &[T] {
        self
    }

    fn items_mut(&mut self) -> &mut [T] {
        self
    }

    fn of(items: &[T]) -> Option<&Self> {
        Some(items)
    }

    fn of_mut(items: &mut [T]) -> Option<&mut Self> {
        Some(items)
    }
}

#[diagnostic::do_not_recommend]
impl<T: Plain> Data for T {
    type Item = T;

    fn layout() -> String {
        <T as Plain>::layout()
    }

    fn items(&self) -> &[T] {
        std::slice::from_ref(self)
    }

    fn items_mut(&mut self) -> &mut [T] {
        std::slice::from_mut(self)
    }

    fn of(items: &[T]) -> Option<&Self> {
        if let [only] = items { Some(only) } else { None }
    }

    fn of_mut(items: &mut [T]) -> Option<&mut Self> {
        if let [only] = items { Some(only) } else { None }
    }
}

/// A reference to plain data: `&[T]`, `&mut [T]`, `&T` or `&mut T`, where `T` is [`Plain`].
///
/// In the type of a [`LendingHook`](crate::LendingHook) or a [`LendingHandler`](crate::LendingHandler)
/// its lifetime means nothing, so write `'static` wherever one is needed.
pub trait Lendable: sealed::Sealed + 'static {
    /// The same reference, for the length of one call.
    type Ref<'a>;
    #[doc(hidden)]
    type Data: Data + ?Sized;
    #[doc(hidden)]
    const IS_MUTABLE: bool;
    #[doc(hidden)]
    fn loan<'a>(data: Self::Ref<'a>) -> Loan<'a>;
    #[doc(hidden)]
    fn get<'a>(argument: &'a mut Argument<'_, Self::Data>) -> Self::Ref<'a>;
}

mod sealed {
    pub trait Sealed {}
    impl<D: ?Sized> Sealed for &D {}
    impl<D: ?Sized> Sealed for &mut D {}
}

impl<D: Data + ?Sized> Lendable for &'static D {
    type Ref<'a> = &'a D;
    type Data = D;
    const IS_MUTABLE: bool = false;

    #[inline]
    fn loan<'a>(data: Self::Ref<'a>) -> Loan<'a> {
        const { assert!(size_of::<D::Item>() > 0, "data of no size cannot be lent") };
        bytemuck::cast_slice::<_, u8>(data.items()).into()
    }

    fn get<'a>(argument: &'a mut Argument<'_, D>) -> &'a D {
        argument
    }
}

impl<D: Data + ?Sized> Lendable for &'static mut D {
    type Ref<'a> = &'a mut D;
    type Data = D;
    const IS_MUTABLE: bool = true;

    #[inline]
    fn loan<'a>(data: Self::Ref<'a>) -> Loan<'a> {
        const { assert!(size_of::<D::Item>() > 0, "data of no size cannot be lent") };
        bytemuck::cast_slice_mut::<_, u8>(data.items_mut()).into()
    }

    fn get<'a>(argument: &'a mut Argument<'_, D>) -> &'a mut D {
        argument
    }
}

/// The steps of a call for one parameter of type `L`. As a value, it has the layout for its shape.
pub struct Lending<L>(PhantomData<L>);

// With the bound on each method, the compiler says what is wrong with `L`, and not that a method is missing.
impl<L> Lending<L> {
    /// The only value.
    pub const NEW: Self = Self(PhantomData);

    /// The caller's side. Writes the loan's position if there is one, and otherwise a copy.
    #[inline]
    pub fn put(self, output: &mut Encoder<'_, '_>, loan: &Loan<'_>, position: Option<u8>) -> Result
    where
        L: Lendable,
    {
        match position {
            Some(position) => output.put(&position),
            None => <L::Data as Data>::Item::put(bytemuck::cast_slice(loan.get()), output),
        }
    }

    /// The callee's side.
    #[inline]
    pub fn take<'a, 'de: 'a, 'loan: 'a>(
        self,
        input: &mut Decoder<'de>,
        loans: &mut Borrowed<'loan>,
    ) -> Result<Argument<'a, L::Data>>
    where
        L: Lendable,
    {
        let items = match input.take_byte().map(usize::from) {
            Some(at) if L::IS_MUTABLE => loans
                .take_mut(at)
                .and_then(|own| bytemuck::try_cast_slice_mut(own).ok())
                .map(Items::Mutable),
            Some(at) => loans
                .take(at)
                .and_then(|own| bytemuck::try_cast_slice(own).ok())
                .map(|own| Items::Shared(own.into())),
            None => Some(Items::Shared(read_copy(input)?)),
        };
        let argument =
            items.map(Argument::<L::Data>).filter(|own| L::Data::of(own.items()).is_some());
        argument.ok_or_else(|| {
            de::Error::custom("the data that was lent is not there, or is of another type")
        })
    }

    /// The caller's side again. Takes in what the callee has made of a copy.
    pub fn take_back(self, input: &mut Decoder<'_>, loan: &mut Loan<'_>) -> Result
    where
        L: Lendable,
    {
        let Some(bytes) = loan.get_mut() else { return Ok(()) };
        let copy = read_copy::<<L::Data as Data>::Item>(input)?;
        let copy = bytemuck::cast_slice(&copy);
        (copy.len() == bytes.len())
            .then(|| bytes.copy_from_slice(copy))
            .ok_or_else(|| de::Error::custom("the data has come back with another length"))
    }
}

/// Reads it in place if it is aligned.
fn read_copy<'de, T: Plain>(input: &mut Decoder<'de>) -> Result<Cow<'de, [T]>> {
    let Some(bytes) = T::take_bytes(input) else { return T::take_each(input).map(Cow::Owned) };
    match bytemuck::try_cast_slice(bytes) {
        Ok(items) => Ok(Cow::Borrowed(items)),
        Err(_) if bytes.len().is_multiple_of(size_of::<T>()) => {
            Ok(Cow::Owned(bytemuck::pod_collect_to_vec(bytes)))
        }
        Err(_) => Err(de::Error::custom("the data is of another type")),
    }
}

impl<L> fmt::Debug for Lending<L> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("Lending")
    }
}

impl<L> Serialize for Lending<L> {
    fn serialize<S: Serializer>(&self, serializer: S) -> std::result::Result<S::Ok, S::Error> {
        serializer.serialize_unit()
    }
}

impl<'de, L: Lendable> Deserialize<'de> for Lending<L> {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> std::result::Result<Self, D::Error> {
        deserializer.deserialize_newtype_struct(PLAIN_DATA, Self::NEW)
    }
}

impl<L: Lendable> de::Visitor<'_> for Lending<L> {
    type Value = Self;

    fn expecting(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "&{}{}", if L::IS_MUTABLE { "mut " } else { "" }, L::Data::layout())
    }

    fn visit_unit<E>(self) -> std::result::Result<Self, E> {
        Ok(self)
    }
}

/// Plain data as the callee has it, either lent or copied.
pub struct Argument<'a, D: Data + ?Sized>(Items<'a, D::Item>);

enum Items<'a, T: Clone> {
    Mutable(&'a mut [T]),
    /// A shared loan, or a copy. A copy that is changed is copied out of the payload first.
    Shared(Cow<'a, [T]>),
}

impl<D: Data + ?Sized> Argument<'_, D> {
    fn items(&self) -> &[D::Item] {
        match &self.0 {
            Items::Mutable(items) => items,
            Items::Shared(items) => items,
        }
    }

    /// For a `&mut` argument. Writes it for the caller, unless it was lent.
    pub fn give_back(&self, output: &mut Encoder<'_, '_>) -> Result {
        match &self.0 {
            Items::Mutable(_) => Ok(()),
            Items::Shared(items) => D::Item::put(items, output),
        }
    }
}

const CHECKED: &str = "`take` has checked the length";

impl<D: Data + ?Sized> Deref for Argument<'_, D> {
    type Target = D;

    #[inline]
    fn deref(&self) -> &D {
        D::of(self.items()).expect(CHECKED)
    }
}

impl<D: Data + ?Sized> DerefMut for Argument<'_, D> {
    #[inline]
    fn deref_mut(&mut self) -> &mut D {
        let items = match &mut self.0 {
            Items::Mutable(items) => items,
            Items::Shared(items) => &mut items.to_mut()[..],
        };
        D::of_mut(items).expect(CHECKED)
    }
}

impl<D: Data + ?Sized> fmt::Debug for Argument<'_, D> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("Argument")
    }
}

/// What `#[derive(Plain)]` adds, so that a shared reference to the struct is lent too.
pub trait PlainStruct: Plain {}

/// What a shared reference is lent to. Any other type has been crossing by serde since the first
/// release, and must go on doing so.
pub trait SharedData: Data {
    /// Its shape.
    fn shape(tracer: &mut Tracer) -> Shape {
        tracer.shape::<Lending<&'static Self>>()
    }
}

impl<T: PlainStruct> SharedData for T {}

impl<T: PlainStruct> SharedData for [T] {}

macro_rules! numbers {
    ($($type:ident)*) => {$(
        /// A copy of it is what serde would write, so the other side may have a `Vec`.
        impl SharedData for [$type] {
            fn shape(tracer: &mut Tracer) -> Shape {
                tracer.shape::<Vec<$type>>()
            }
        }
    )*};
}

numbers!(u8 u16 u32 u64 u128 i8 i16 i32 i64 i128 f32 f64);

/// Chooses how a parameter `&D` crosses: `Choice::<D, Owned>::WAY` is the inherent constant if `D` is
/// lent, and otherwise that of [`Fallback`]. `Owned` is what serde would read.
#[derive(Debug)]
pub struct Choice<D: ?Sized, Owned>(PhantomData<(Owned, D)>);

impl<D: SharedData + ?Sized, Owned> Choice<D, Owned> {
    /// See [`Choice`].
    pub const WAY: Shared<D> = Shared(PhantomData);
}

/// See [`Choice`].
pub trait Fallback<D: ?Sized, Owned> {
    /// See [`Choice`].
    const WAY: Copied<D, Owned> = Copied(Choice(PhantomData));
}

impl<D: ?Sized, Owned> Fallback<D, Owned> for Choice<D, Owned> {}

/// A parameter `&D` that is lent. [`Copied`] has the same methods.
#[derive(Debug)]
pub struct Shared<D: ?Sized>(PhantomData<D>);

#[expect(missing_docs, reason = "each is as for `Lending`")]
impl<D: SharedData + ?Sized> Shared<D> {
    #[inline]
    pub fn is_lent(self) -> bool {
        true
    }

    pub fn shape(self, tracer: &mut Tracer) -> Shape {
        D::shape(tracer)
    }

    #[inline]
    pub fn loan(self, data: &D) -> Loan<'_> {
        <&D>::loan(data)
    }

    #[inline]
    pub fn put(self, output: &mut Encoder<'_, '_>, data: &D, position: Option<u8>) -> Result {
        Lending::<&D>::NEW.put(output, &self.loan(data), position)
    }

    #[inline]
    pub fn take<'a, 'de: 'a, 'loan: 'a>(
        self,
        input: &mut Decoder<'de>,
        loans: &mut Borrowed<'loan>,
    ) -> Result<Argument<'a, D>> {
        Lending::<&D>::NEW.take(input, loans)
    }
}

/// A parameter `&D` that crosses by serde.
#[derive(Debug)]
pub struct Copied<D: ?Sized, Owned>(Choice<D, Owned>);

#[expect(missing_docs, reason = "each is as for `Shared`")]
impl<D: ?Sized, Owned> Copied<D, Owned> {
    #[inline]
    pub fn is_lent(self) -> bool {
        false
    }

    pub fn shape<'de>(self, tracer: &mut Tracer) -> Shape
    where
        Owned: Serialize + Deserialize<'de>,
    {
        tracer.shape::<Owned>()
    }

    #[inline]
    pub fn loan(self, _: &D) -> Loan<'static> {
        Loan::from(&[][..])
    }

    #[inline]
    pub fn put(self, output: &mut Encoder<'_, '_>, data: &D, _: Option<u8>) -> Result
    where
        D: Serialize,
    {
        output.put(data)
    }

    #[inline]
    pub fn take<'de>(self, input: &mut Decoder<'de>, _: &mut Borrowed<'_>) -> Result<Owned>
    where
        Owned: Deserialize<'de>,
    {
        input.take()
    }
}

/// Describes a field of a plain struct. `Field::<T>::LAYOUT` is the inherent constant if `T` is
/// [`Plain`], and otherwise that of [`ForeignField`].
#[derive(Debug)]
pub struct Field<T>(PhantomData<T>);

impl<T: Plain> Field<T> {
    /// See [`Field`].
    pub const LAYOUT: fn() -> String = <T as Plain>::layout;
}

/// For a `Pod` of another crate, such as a vector type, of which only the size is known.
pub trait ForeignField<T> {
    /// See [`Field`].
    const LAYOUT: fn() -> String = || format!("{} bytes", size_of::<T>());
}

impl<T> ForeignField<T> for Field<T> {}

/// A name, a type and an offset.
type FieldLayout = (&'static str, fn() -> String, usize);

/// The layout of a struct.
pub fn layout_of<T>(fields: &[FieldLayout]) -> String {
    let fields = Vec::from_iter(
        fields.iter().map(|(name, layout, at)| format!("{name}: {} at {at}", layout())),
    );
    format!("{{ {}; size {}, align {} }}", fields.join(", "), size_of::<T>(), align_of::<T>())
}
